"""Sparse Cholesky factorisation on native kernels, for which the pattern is data.

`analyse` orders a pattern and lays out its factor, once. Each thread then makes its own `Factor`, on which
`factorise`, the solves and `selected_inverse` run, from Python or from other kernels.
"""

from admbpy.tape.cholesky.analysis import Analysis, analyse, new_factor
from admbpy.tape.cholesky.numeric import factorise, selected_inverse
from admbpy.tape.cholesky.records import Factor
from admbpy.tape.cholesky.substitution import colour, colour_transposed, solve, solve_lanes

__all__ = [
    "Analysis",
    "Factor",
    "analyse",
    "colour",
    "colour_transposed",
    "factorise",
    "new_factor",
    "selected_inverse",
    "solve",
    "solve_lanes",
]
