"""Stationary autoregressions of any order."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.model.array_types import Numbers
from admbpy.model.distributions.base import Shape, Values, as_float, as_parameter, one_of
from admbpy.model.distributions.gaussian import Gaussian
from admbpy.model.distributions.special import normal_log_density, positive


class AR(Gaussian):
    """A stationary autoregression of order p along axis 0. Further axes are independent series.

    Args:
        coefficients: Of the p values before each, the latest first. The density is NaN unless they are stationary.
        sd: The marginal standard deviation, as in `AR1`.
        mean: The series' mean.
        partial: Partial autocorrelations, in place of `coefficients`. Any between -1 and 1 are stationary, so
            these are the ones to estimate.

    >>> series = np.array([0.3, -0.1, 0.4])
    >>> np.allclose(ad.AR(partial=[0.5, 0.0], sd=2.0).log_density(series), ad.AR1(0.5, 2.0).log_density(series))
    True
    """

    support = (
        "an AR(p) series must be finite and without gaps (for data with gaps, make the series a RandomEffect)"
    )

    def __init__(
        self,
        coefficients: Values | None = None,
        sd: Values = 1.0,
        mean: Values = 0.0,
        *,
        partial: Values | None = None,
    ) -> None:
        ((form, given),) = one_of("AR", coefficients=coefficients, partial=partial).items()
        if given.ndim != 1 or not given.size:
            raise ModelError(f"The `{form}` of an AR must be a list with a number for each lag.")
        self.partial = given if form == "partial" else _partial(jnp.asarray(given))
        self.sd, self.mean = as_parameter(sd), as_parameter(mean)

    def log_density(self, x: Numbers) -> Array:
        """One term for each element, given those before it."""
        z, scales = self._innovations((as_float(x) - self.mean) / self.sd)
        return normal_log_density(z, self.sd * scales)

    def observed_log_density(self, x: Numbers) -> Array:
        present = ~jnp.isnan(x := as_float(x))
        return jnp.where(present, self.log_density(jnp.where(present, x, 0.0)), 0.0)

    def in_support(self, x: Numbers) -> Array:
        missing = jnp.isnan(x := as_float(x))
        return jnp.isfinite(x) | (lax.cummin(missing.astype(int), reverse=True) == 1)

    def series_axes(self) -> tuple[int, ...]:
        return (0,)

    def residual(self, x: Numbers) -> Array:
        return self._innovations((as_float(x) - self.mean) / positive(self.sd))[0]

    def from_residual(self, r: Numbers) -> Array:
        return self._accumulate(as_float(r)) * positive(self.sd) + self.mean

    def _parameters(self) -> dict[str, Values]:
        return {"sd": self.sd, "mean": self.mean}

    def _by_time(self, shape: Shape) -> tuple[Array, Array]:
        """Each time's coefficients and innovations' sd, by the Durbin-Levinson recursion. The first p differ."""
        partial, order = jnp.where(abs(self.partial) < 1, self.partial, jnp.nan), len(self.partial)
        rows, variances = [jnp.zeros(0)], [jnp.ones(())]
        for each in partial:
            rows.append(jnp.append(rows[-1] - each * rows[-1][::-1], each))
            variances.append(variances[-1] * (1 - each) * (1 + each))
        table = jnp.stack([jnp.pad(row, (0, order - len(row))) for row in rows])
        known = np.minimum(np.arange(shape[0]), order).reshape(-1, *[1] * (len(shape) - 1))
        return table[known], jnp.sqrt(jnp.stack(variances))[known]

    def _innovations(self, z: Array) -> tuple[Array, Array]:
        (coefficients, scales), order = self._by_time(z.shape), len(self.partial)
        padded = jnp.concatenate([jnp.zeros((order, *z.shape[1:])), z])
        earlier = jnp.stack([padded[order - lag : len(padded) - lag] for lag in range(1, order + 1)], -1)
        return (z - (coefficients * earlier).sum(-1)) / scales, scales

    def _accumulate(self, noise: Array) -> Array:
        def advance(earlier: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            z = (now[0] * earlier).sum(-1) + now[1]
            return jnp.concatenate([z[..., None], earlier[..., :-1]], -1), z

        coefficients, scales = self._by_time(noise.shape)
        return lax.scan(
            advance, jnp.zeros((*noise.shape[1:], len(self.partial))), (coefficients, noise * scales)
        )[1]

    def _colour(self, z: Array, axis: int) -> Array:
        return jnp.moveaxis((self._accumulate(jnp.moveaxis(z, axis, 0)).T * positive(self.sd)).T, 0, axis)

    def _whiten(self, x: Array, axis: int) -> Array:
        return jnp.moveaxis(self._innovations((jnp.moveaxis(x, axis, 0).T / positive(self.sd)).T)[0], 0, axis)

    def _log_scale(self, size: int) -> Array:
        return jnp.log(self.sd * self._by_time((size,))[1]).sum()


def _partial(coefficients: Array) -> Array:
    """The Durbin-Levinson recursion, backwards."""
    found = []
    while len(coefficients):
        found.append(last := coefficients[-1])
        coefficients = (coefficients[:-1] + last * coefficients[:-1][::-1]) / ((1 - last) * (1 + last))
    return jnp.stack(found[::-1])
