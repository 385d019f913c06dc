"""What kinds of work cost, in the seconds of a typical core. Only their ratios matter.

Methods are chosen by these and by counts, never by the clock, so a run can be repeated exactly.
"""

SOLVE = 3e-8  # one DoF, for one of many right-hand sides
ALONE = 3 * SOLVE  # the same for a right-hand side on its own
NUMBER = 4e-9  # an entry of a Jacobian, on its way through torch's operations
FLOP = 3e-11  # in dense linear algebra
CALL = 4e-4  # a pass through a graph, however small

# The most numbers that one dense matrix may hold: half a gigabyte.
MEMORY = 2**26
