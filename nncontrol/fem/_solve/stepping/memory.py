"""How much a stepper keeps between its steps, and between its calls."""

from nncontrol._core import ranks
from nncontrol.fem._solve.stepping.schedule import Schedule

# Bytes. A longer trajectory is checkpointed, and no more factorisations than this are kept.
_MEMORY_BUDGET = 256 * 2**20
# Bytes for the terms that depend on time alone, which are kept from one call to the next.
_SOURCE_BUDGET = 16 * 2**20


def plan_memory(schedule: Schedule, batch: int, level: int) -> bool:
    """Sizes what is kept, and says whether the steps up to a level are to be checkpointed."""
    equation, scheme, roles = schedule.equation, schedule.scheme, schedule.scheme.roles
    # A generous guess at the fill of a factorisation, with the copies kept beside it.
    factor_bytes = 100 * equation.solver.pattern.nnz
    reads, solves = set(equation.slope.reads), schedule.ends[level]
    changing = {*roles.by_level, *scheme.lagged.values(), *roles.feedback} - {roles.step}
    changing |= {*scheme.rates, *scheme.history}
    shares_factors, vectors = equation.linear and reads.isdisjoint(changing), [equation.residual]
    if equation.linear:
        vectors.append(equation.load)
        tables = [schedule.tables[s][1:].tolist() for s in reads - changing if s in schedule.tables]
        matrices = len(set(zip(*tables, strict=True))) or 1
        matrices *= 1 if reads.isdisjoint([*roles.inputs, *roles.feedback]) else batch
        equation.matrices.capacity = min(matrices, max(2, batch, _MEMORY_BUDGET // factor_bytes))
        shares_factors &= matrices <= equation.matrices.capacity
    for vector in vectors:
        size = 8 * (equation.space.dim + len(vector.memo.positions)) + 300
        vector.memo.capacity = max(1, min(solves, _SOURCE_BUDGET // size))
    step_bytes = 8 * equation.variables.size + 1000 + (0 if shares_factors else factor_bytes)
    return bool(ranks.largest(batch * solves * step_bytes) > _MEMORY_BUDGET)
