"""The two kinds of numeric argument in the public signatures."""

from typing import TypeAlias

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

Numbers: TypeAlias = Array | np.ndarray | float
"""A number, or a NumPy or JAX array. Arithmetic applies to it as it is."""
Values: TypeAlias = Numbers | ArrayLike
"""Anything that can be made an array: `Numbers`, or a list or a pandas object."""
