"""From a UFL form to numbers.

`prepare` checks a form and rewrites it, with `quadrature`, `geometry` and `lower`. `form` makes it
a function with derivatives, or `chain` does if it reads `intermediates`. `assemble` runs each of
those over its `regions`, with a kernel from `ffcx_adapter` that `compile` has put into loop.c.
"""

# Digests of the generator's files that write equivalent kernels, and so share the cache.
SAME_KERNELS = {
    "d8147397bcd436e65859a682f4a98bf32b0ee5d9d007ec65f168add3ccc896e8": (
        "30dcee684db99402342383eeb3d0af460045d33e8beda2fc1126496b23dba568"
    )
}
