"""From a UFL form to numbers.

`prepare` checks a form and rewrites it, with `quadrature`, `geometry` and `lower`. `form` makes it
a function with derivatives, or `chain` does if it reads `intermediates`. `assemble` runs each of
those over its `regions`, with a kernel from `ffcx_adapter` that `compile` has put into loop.c.
"""
