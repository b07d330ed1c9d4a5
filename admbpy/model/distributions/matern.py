"""The Matérn field on a mesh, by the SPDE method (Lindgren, Rue and Lindström 2011, J. R. Stat. Soc. B 73)."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.core.errors import ModelError
from admbpy.model.array_types import Numbers
from admbpy.model.distributions.base import Values, as_float, as_parameter
from admbpy.model.distributions.gmrf import GMRF
from admbpy.model.distributions.special import HALF_LOG_2PI, positive
from admbpy.model.mesh import Mesh


class Matern(GMRF):
    """A smooth spatial field (of smoothness 1) at the nodes of a mesh, along the last axis.

    Further axes are independent fields, such as one for each year. For fields that are correlated over years, use
    `Separable(AR1(rho, 1.0), Matern(...))`.

    Args:
        mesh: An `ad.Mesh`.
        range: The distance at which the correlation falls to 0.14, in the mesh's unit.
        sd: The marginal standard deviation, away from the mesh's edge.
        mean: The field's mean.
        anisotropy: Two free numbers (a, b), which are 0 for none. They give the matrix
            `H = [[exp(a), b], [b, (1 + b**2) / exp(a)]]`. The range along each of its eigenvectors is `range` times
            the root of the eigenvalue.

    >>> mesh = ad.Mesh([[0, 0], [10, 0], [0, 10]], spacing=2)
    >>> ad.Matern(mesh, range=5.0, sd=1.0).log_density(np.zeros((3, len(mesh)))).shape
    (3,)
    """

    support = "a Matérn field must be finite and without gaps (for data, make the field a RandomEffect)"

    # The precision is tau^2 K inv(C) K, where C is diagonal. The GMRF underneath is that of K, which is sparser.
    def __init__(
        self, mesh: Mesh, range: Values, sd: Values, mean: Values = 0.0, *, anisotropy: Values | None = None
    ) -> None:
        from scipy import sparse

        if not isinstance(mesh, Mesh):
            raise ModelError(
                "Matern takes an `ad.Mesh` first, and then the field's range and standard deviation."
            )
        range, sd = as_parameter(range), as_parameter(sd)
        if range.ndim or sd.ndim or (anisotropy is not None and as_parameter(anisotropy).shape != (2,)):
            raise ModelError(
                "A Matern has one number for `range`, one for `sd`, and two for any `anisotropy`."
            )
        kappa = math.sqrt(8) / positive(range)
        areas, (xx, xy, yy) = mesh.elements
        matrices, weights = [xx + yy], [jnp.ones(())]
        if anisotropy is not None:
            a, b = as_parameter(anisotropy)
            matrices, weights = [xx, xy, yy], [jnp.exp(a), b, (1 + b * b) * jnp.exp(-a)]
        super().__init__([sparse.diags_array(areas), *matrices], mean, weights=[kappa**2, *weights])
        self._field = _Scales(np.sqrt(areas), math.sqrt(4 * math.pi) * kappa * positive(sd), range)

    def cautions(self) -> dict[str, Array]:
        spacing = math.sqrt(2 / math.sqrt(3)) * np.median(self._field.roots)  # Of equilateral triangles.
        message = (
            f"the range is below the mesh's spacing of about {spacing:.3g}, so the mesh cannot show the field, and "
            "its range and SD mean little. Use a smaller `spacing`."
        )
        return {message: self._field.range < spacing}

    def log_density(self, x: Numbers) -> Array:
        error = as_float(x) - self.mean
        self._check_size("The field", error.shape)
        size = error.shape[-1]
        return -0.5 * jnp.square(self._whiten(error, -1)).sum(-1) - (
            self._log_scale(size) + size * HALF_LOG_2PI
        )

    def residual(self, x: Numbers) -> Array:
        """Independent z-scores: the white noise at each node that drives the field."""
        return super().residual(x)

    def _log_scale(self, size: int) -> Array:
        return (
            2 * super()._log_scale(size) + np.log(self._field.roots).sum() + size * jnp.log(self._field.noise)
        )

    def _split_precision(self, left: Array, right: Array, axis: int) -> tuple[Array, Array]:
        white = self._whiten(left, axis)
        return white, white if right is left else self._whiten(right, axis)

    def _whiten(self, x: Array, axis: int) -> Array:
        return self._times_precision(x, axis) / self._field.along(x, axis)

    def _colour(self, z: Array, axis: int) -> Array:
        return self._substitute(self._determinant.plan.solve, z * self._field.along(z, axis), axis, 0.0)


class _Scales:
    """K times the field is white noise with the standard deviations `roots * noise`."""

    def __init__(self, roots: np.ndarray, noise: Any, range: Any) -> None:
        self.roots, self.noise, self.range = roots, noise, range

    def along(self, x: Array, axis: int) -> Array:
        return self.noise * self.roots.reshape(-1, *[1] * (x.ndim - 1 - axis % x.ndim))
