"""How much a stepper keeps between its steps, and between its calls."""

from collections.abc import Collection

from nncontrol._core import ranks
from nncontrol.fem._solve.equation import Equation
from nncontrol.fem._solve.stepping.schedule import Schedule

# Bytes. A longer trajectory is checkpointed, and no more factorisations than this are kept.
_MEMORY_BUDGET = 256 * 2**20
# Bytes for the terms that depend on time alone, which are kept from one call to the next.
_SOURCE_BUDGET = 16 * 2**20


def plan_memory(
    equation: Equation, schedule: Schedule, batch: int, changing: Collection, own: Collection
) -> bool:
    """Size what is kept, and say whether the trajectory is long enough to be checkpointed.

    Args:
        changing: the symbols that may have other values in each stage, but for the coefficients.
        own: those that may have other values in each member of the batch.
    """
    # A generous guess at the fill of a factorisation, with the copies kept beside it.
    factor_bytes = 100 * equation.solver.pattern.nnz
    reads, solves = set(equation.slope.reads), schedule.stages.ends[schedule.steps]
    step_bytes = 8 * equation.variables.size + 1000
    vectors = [equation.residual]
    if not equation.linear or not reads.isdisjoint(changing):
        step_bytes += factor_bytes
    if equation.linear:
        vectors.append(equation.load)
        read = {equation.variables.index[symbol] for symbol in reads - {*changing}}
        tables = [table[1:] for i, table in schedule.tables.items() if i in read]
        kinds = len(set(zip(*tables, strict=True))) or 1
        matrices = kinds * (1 if reads.isdisjoint(own) else batch)
        equation.matrices.capacity = min(matrices, max(2, batch, _MEMORY_BUDGET // factor_bytes))
        if matrices > equation.matrices.capacity:
            step_bytes += factor_bytes
    for vector in vectors:
        size = 8 * (equation.space.dim + len(vector.memo.positions)) + 300
        vector.memo.capacity = max(1, min(solves, _SOURCE_BUDGET // size))
    return bool(ranks.largest(batch * solves * step_bytes) > _MEMORY_BUDGET)
