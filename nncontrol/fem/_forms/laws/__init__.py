"""Torch modules inside forms.

A `Law` is an operator to UFL, which derives Newton's tangent from it. `lower_laws` then turns each
into two arrays over the quadrature points: its operands, which a kernel writes, and its values,
which `function` computes with the module and which the next kernel reads.
"""
