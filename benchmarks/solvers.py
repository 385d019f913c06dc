"""The direct solvers on the matrices of the built-in problems, on one thread. Prints Markdown.

Each figure is the median of several runs, after a first that has analysed the pattern.
"""

import time
from statistics import median

from common import duration, print_machine, print_table, use_threads


def matrix_of(problem):
    equation = problem.layer._equation
    solution = problem.layer._evaluate(
        1,
        [problem.control.value().detach().numpy().reshape(1, -1)],
        None,
        **problem.layer._options(),
    )
    return equation.solver.pattern, equation._matrix.values(solution.z[0])


def row(name, problem, library):
    from nncontrol.sparse._solver import PatternSolver

    pattern, values = matrix_of(problem)
    names = library, "frontal"
    solvers = [PatternSolver(pattern.indptr, pattern.indices, backend=name) for name in names]
    seconds = {solver: [] for solver in solvers}
    for _ in range(6 + 1_000_000 // pattern.nnz):
        for solver in solvers:
            start = solver.seconds
            factors = solver.factorize(values)
            between = time.perf_counter()
            seconds[solver].append([solver.seconds - start])
            factors.solve(pattern.probe, refine=False)
            seconds[solver][-1].append(time.perf_counter() - between)
            assert factors.backend == solver.backend
            del factors
    medians = [
        [duration(median(part)) for part in zip(*runs[1:], strict=True)]
        for runs in seconds.values()
    ]
    return name, f"{pattern.n:,}", f"`{library}`", *(" + ".join(pair) for pair in medians)


def main():
    use_threads(1)
    print_machine()
    from nncontrol import problems

    cases = [
        ("`diffusion`", problems.Diffusion(), "cholmod"),
        ("`diffusion`, 400 × 400", problems.Diffusion(400), "cholmod"),
        ("`navier_stokes`", problems.NavierStokes(), "umfpack"),
        ("`fsi`", problems.FSI(), "umfpack"),
    ]
    header = ["matrix", "rows", "library", "its time", "`frontal`"]
    print_table("A factorisation + a substitution", header, (row(*case) for case in cases))


if __name__ == "__main__":
    main()
