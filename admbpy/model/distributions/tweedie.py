"""The Tweedie distribution, for catches and biomass that are often exactly zero."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.model.array_types import Numbers
from admbpy.model.distributions import quantiles, sampling
from admbpy.model.distributions.base import Distribution, Shape, Values, as_float, as_parameter
from admbpy.model.distributions.special import positive
from admbpy.model.distributions.tails import Tails, gamma_tails, log_add

_ORDER = 4
"""Of the derivatives that are right. The Laplace approximation's exact Hessian takes the fourth."""
_IN_SLOPE, _IN_SHAPE = np.transpose([(m, n) for m in range(_ORDER + 1) for n in range(_ORDER + 1 - m)])
"""The powers of the two arguments in each term of the polynomial."""
_FACTORIALS = np.array([math.factorial(m) for m in _IN_SLOPE], float)
_NEGLIGIBLE = -36.0
"""The log of a share of the largest term that rounding would lose."""
_FEW_TERMS = 40.0
"""A series that peaks beyond this term is summed about its peak, and one that peaks sooner from its start."""
_STRIDE = 1 / 1.4
"""In standard deviations of a peak. Terms this far apart sum to its area to rounding error."""
_CDF_TERMS, _CDF_SPREAD = 96, 9.0
"""The distribution function sums so many terms, within so many standard deviations of a Poisson count."""


class Tweedie(Distribution):
    """The sum of a Poisson number of gamma amounts: 0 or positive, with variance `dispersion * mean ** power`.

    Args:
        mean: The expected value, zeros included.
        dispersion: A positive number.
        power: Strictly between 1 (a scaled Poisson) and 2 (a gamma).

    >>> round(float(ad.Tweedie(4.0, 2.0, 1.5).cdf(0.0)), 4)
    0.1353
    """

    mixed = True
    support = "a Tweedie observation must be 0 or more"
    _harmless_x = 0.0
    _harmless = {"mean": 1.0, "dispersion": 1.0, "power": 1.5}

    def __init__(self, mean: Values, dispersion: Values, power: Values) -> None:
        self.mean, self.dispersion, self.power = map(as_parameter, (mean, dispersion, power))

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        (rate, shape, scale), log_x = self._compound(), jnp.log(jnp.where(x > 0, x, 1.0))
        # The mean cancels from the series, so it is written without it and is no part of a Hessian in the effects.
        p, log_dispersion = self._power(), jnp.log(self.dispersion)
        slope = shape * (log_x - jnp.log(p - 1) - log_dispersion) - jnp.log(2 - p) - log_dispersion
        amounts = _log_series(slope, shape, x > 0) - log_x - x / scale
        return jnp.where(x > 0, amounts, jnp.where(x == 0, 0.0, -jnp.inf)) - rate

    def sample(self, key: Array, shape: Shape) -> Array:
        (rate, each, scale), (count_key, amount_key) = self._compound(), jax.random.split(key)
        count = sampling.poisson(sampling.uniform(count_key, shape), rate)
        return scale * jnp.exp(sampling.log_gamma(amount_key, count * each, shape))

    def log_tails(self, x: Numbers) -> Tails:
        x = as_float(x)
        rate, shape, scale, amount = jnp.broadcast_arrays(
            *self._compound(), jnp.where(jnp.isinf(x) | (x <= 0), 1.0, x)
        )
        # A far tail comes from counts near the peak of the density's series, and the bulk from those near the rate.
        peak = (rate * (amount / (scale * shape)) ** shape) ** (1 / (1 + shape))
        peak, first = lax.stop_gradient((peak, jnp.minimum(rate, peak)))
        last = jnp.maximum(lax.stop_gradient(rate), peak)
        first = jnp.maximum(jnp.floor(first - _CDF_SPREAD * jnp.sqrt(first)), 1.0)
        stride = jnp.maximum((last + _CDF_SPREAD * jnp.sqrt(last) - first) / (_CDF_TERMS - 1), 1.0)

        def add(sums: Tails, k: Numbers) -> tuple[Tails, None]:
            count = first + k * stride
            weight = jnp.log(stride) + count * jnp.log(rate) - rate - lax.lgamma(count + 1)
            parts = gamma_tails(count * shape, amount / scale)
            return Tails(
                *(log_add(total, weight + part) for total, part in zip(sums, parts, strict=True))
            ), None

        below, above = lax.scan(
            add, Tails(-rate, jnp.full(rate.shape, -jnp.inf, float)), np.arange(float(_CDF_TERMS))
        )[0]
        upper = (above < below) & (x > 0)
        tails = Tails.of(jnp.where(x == 0, -rate, jnp.where(upper, above, below)), upper)
        return tails.ended(x < 0, x == jnp.inf)

    def log_tails_before(self, x: Numbers) -> Tails:
        return self.log_tails(x).ended(as_float(x) <= 0, False)

    def value_with(self, wanted: Tails) -> Array:
        zero = wanted.below <= -self._compound()[0]
        halfway = Tails.of(self.log_tails(0.0).above - math.log(2), True)
        elsewhere = Tails(*(jnp.where(zero, a, b) for a, b in zip(halfway, wanted, strict=True)))
        return jnp.where(zero, 0.0, super().value_with(elsewhere))

    def expected(self) -> Array:
        return jnp.asarray(self.mean)

    def variance(self) -> Array:
        return self.dispersion * jnp.asarray(self.mean) ** self.power

    def _search(self, wanted: Tails, shape: Shape) -> Array:
        guess = jnp.broadcast_to(jnp.log(self.mean), shape)
        return quantiles.by_newton(self.log_tails, self.log_density, jnp.exp, guess, wanted)

    def _power(self) -> Array:
        return jnp.where((self.power > 1) & (self.power < 2), self.power, jnp.nan)

    def _compound(self) -> tuple[Array, Array, Array]:
        """The mean of the Poisson count, and the shape and scale of each amount."""
        p, log_mean, dispersion = self._power(), jnp.log(self.mean), positive(self.dispersion)
        rate = jnp.exp((2 - p) * log_mean) / (dispersion * (2 - p))
        return rate, (2 - p) / (p - 1), jnp.exp((p - 1) * log_mean) * (dispersion * (p - 1))

    def _possible(self, x: Array) -> Array:
        return x >= 0


def _log_series(slope: Array, shape: Array, wanted: Array) -> Array:
    """The log of the sum over j of exp(j slope) / (j! Gamma(j shape)) (Dunn and Smyth 2005, Stat. Comput. 15).

    The number of terms follows the arguments, and such a loop cannot be differentiated. So it sums the Taylor
    coefficients in both arguments, and the derivatives are those of that polynomial.
    """
    z, a = lax.stop_gradient((slope, shape))
    peak = jnp.maximum(jnp.exp((z - a * jnp.log(a)) / (1 + a)), 1.0)
    usable = wanted & (peak < 1e15)
    many = usable & (peak > _FEW_TERMS)
    peak = jnp.where(usable, peak, 1.0)

    def log_term(j: Array) -> Array:
        return j * z - lax.lgamma(j + 1) - lax.lgamma(j * a)

    def slope_in_shape(j: Array) -> Array:
        return -j * lax.digamma(j * a)

    largest = jnp.maximum(log_term(jnp.floor(peak)), log_term(jnp.floor(peak) + 1))

    def summed(chosen: Array, first: Array, stride: Array, centre: Numbers, centre_slope: Numbers) -> Array:
        """Coefficients about the centre's own slopes. Where all elements share j, its functions are found once."""

        def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, going, sums = state
            j = first + k * stride
            share = log_term(j) - largest
            logs = [slope_in_shape(j) - centre_slope]
            logs += [
                -(j ** (n + 1)) * lax.polygamma(float(n), j * a) / math.factorial(n) for n in range(1, _ORDER)
            ]
            # The exponential of the series whose derivative has those coefficients.
            in_shape: list[Numbers] = [1.0]
            for n in range(_ORDER):
                in_shape.append(sum(logs[i] * in_shape[n - i] for i in range(n + 1)) / (n + 1))
            factors = (
                _powers(j - centre)[..., _IN_SLOPE]
                / _FACTORIALS
                * jnp.stack(jnp.broadcast_arrays(*in_shape), -1)[..., _IN_SHAPE]
            )
            terms = jnp.where(chosen, stride * jnp.exp(share), 0.0)[..., None] * factors
            return k + 1, going & ((j < peak) | (share > _NEGLIGIBLE)), sums + terms

        start = jnp.zeros(()), chosen, jnp.zeros((*chosen.shape, len(_FACTORIALS)))
        return lax.while_loop(lambda state: state[1].any(), add, start)[2]

    centre = jnp.where(many, jnp.round(peak), 0.0)
    centre_slope = jnp.where(many, slope_in_shape(peak), 0.0)
    spread = jnp.sqrt(peak / (1 + a))
    stride = jnp.maximum(_STRIDE * spread, 1.0)
    first = centre - stride * jnp.minimum(jnp.ceil(9 * spread / stride), jnp.floor((centre - 1) / stride))
    sums = summed(usable & ~many, jnp.ones(()), jnp.ones(()), 0.0, 0.0)
    sums += summed(many, jnp.where(many, first, 1.0), stride, centre, centre_slope)
    dz, da = slope - z, shape - a
    polynomial = (sums * _powers(dz)[..., _IN_SLOPE] * _powers(da)[..., _IN_SHAPE]).sum(-1)
    value = largest + centre * dz + centre_slope * da + jnp.log(jnp.where(usable, polynomial, 1.0))
    return jnp.where(wanted & ~usable, jnp.nan, value)


def _powers(x: Array) -> Array:
    return jnp.stack([lax.integer_pow(x, n) for n in range(_ORDER + 1)], -1)
