"""What every distribution offers, and what a user's own subclass gets for free."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.model.array_types import Numbers
from admbpy.model.array_types import Values as Values
from admbpy.model.distributions import quantiles
from admbpy.model.distributions.tails import Tails, log_add, normal_tails

Shape = tuple[int, ...]


class Distribution:
    """A distribution of data, of a random effect or of a prior.

    To add one, subclass this, store the parameters as attributes and write `log_density`.

    >>> class Laplace(ad.Distribution):
    ...     def __init__(self, centre, scale):
    ...         self.centre, self.scale = centre, scale
    ...
    ...     def log_density(self, x):
    ...         return -jnp.abs(x - self.centre) / self.scale - jnp.log(2 * self.scale)
    >>> float(Laplace(0.0, 0.5).log_density(1.0))
    -2.0

    That is enough to fit, with missing data. Simulation needs `sample`, plots need `expected`,
    and residuals need `cdf` (or `expected` and `variance`, if `discrete`).
    """

    #: The number of trailing axes that form one draw.
    event_ndim: int = 0
    discrete: bool = False
    #: Whether it is continuous but for some values, such as 0, that have a probability of their own.
    mixed: bool = False
    #: Completes the sentence "`survey[1994]` is 0, but ...".
    support: str = "an observation must be finite and possible under its distribution"
    #: The trailing axes that a parameter has for one draw, where that differs from `event_ndim`.
    parameter_ndim: ClassVar[dict[str, int]] = {}

    # Stand-ins at missing observations, for x and for each parameter, that keep a density finite.
    _harmless_x: ClassVar[float] = 1.0
    _harmless: ClassVar[dict[str, float]] = {}

    def log_density(self, x: Numbers) -> Array:
        """The log density with all its constants: one term for each draw in `x`."""
        raise self._lacks("log_density(self, x)", "Fitting")

    def observed_log_density(self, x: Numbers) -> Array:
        """`log_density` where NaN in `x` means missing: those terms, and their derivatives, are 0."""
        x = jnp.asarray(x)
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return self.log_density(x)
        present = ~jnp.isnan(x)
        if self.event_ndim:
            present = present.any(self._event_axes())
        x = jnp.where(with_axes(present, self.event_ndim), x, self._harmless_x)
        if self._harmless and self._parameters().keys() <= self._harmless.keys():
            terms = self._filled(present).log_density(x)
        elif self.event_ndim or self.parameter_ndim:
            terms = self._draw_by_draw(x, present)
        else:
            terms = self._with_stand_ins(x, present)
        if jnp.shape(terms) != present.shape:
            raise self._wrong_terms(jnp.shape(terms), present.shape)
        return jnp.where(present, terms, 0.0)

    def in_support(self, x: Numbers) -> Array:
        """Whether each entry of `x` is possible, or is missing and can be left out exactly."""
        x = as_float(x)
        missing = jnp.isnan(x)
        if self.event_ndim:
            missing = missing.all(self._event_axes(), keepdims=True)
        return missing | (jnp.isfinite(x) & self._possible(x))

    def check_shape(self, name: str, shape: Shape) -> None:
        """Raise `ModelError` unless the parameters broadcast to `shape` without enlarging it."""
        shape = tuple(shape)
        if len(shape) < self.event_ndim:
            raise ModelError(
                f"`{name}` has shape {shape}, but one draw from {type(self).__name__} has "
                f"{self.event_ndim} or more axes."
            )
        for label, value in self._parameters().items():
            if isinstance(value, Distribution):
                value.check_shape(name, shape)
                continue
            found, wanted = np.shape(value), shape
            if label in self.parameter_ndim:
                own = found[max(len(found) - self.parameter_ndim[label], 0) :]
                wanted = shape[: len(shape) - self.event_ndim] + own
            if not fits(found, wanted):
                raise ModelError(
                    f"`{name}` has shape {shape}, but the `{label}` of its {type(self).__name__} has shape "
                    f"{found}. It must broadcast to {wanted} without enlarging it: axes are matched from "
                    "the last, so use `.ravel()` to drop a stray axis or `[:, None]` for one value a row."
                )

    def cautions(self) -> dict[str, Array]:
        """Warnings that a fit must give, each with the condition on the parameters under which it holds."""
        return {}

    def series_axes(self) -> tuple[int, ...]:
        """The axes along which each value is taken to be one step after the last."""
        return ()

    def with_steps(self, axis: int, steps: tuple[int, ...]) -> Self | None:
        """The same process, seen after so many steps from each value to the next; None if it has no such form."""
        return None

    def sample(self, key: Array, shape: Shape) -> Array:
        """A random float64 array of the full `shape`."""
        raise self._lacks("sample(self, key, shape)", "Simulation")

    def redraw(self, key: Array, current: Array) -> Array:
        """A random replacement for `current`, keeping whatever has no density."""
        return self.sample(key, jnp.shape(current))

    def cdf(self, x: Numbers) -> Array:
        """The probability of a value no greater than `x`."""
        if type(self).log_tails is Distribution.log_tails:
            raise self._lacks("cdf(self, x)", "A probability or quantile residual")
        return jnp.exp(self.log_tails(x).below)

    def log_tails(self, x: Numbers) -> Tails:
        """The logs of P(X <= x) and P(X > x), as `.below` and `.above`. Built-in ones keep their digits far out."""
        return Tails.of_probability(as_float(self.cdf(x)))

    def log_tails_before(self, x: Numbers) -> Tails:
        """The logs of P(X < x) and P(X >= x)."""
        return self.log_tails(jnp.ceil(as_float(x)) - 1 if self.discrete else x)

    def quantile(self, p: Numbers) -> Array:
        """The least value whose `cdf` reaches `p`. It can be differentiated in `p` and in the parameters.

        >>> round(float(ad.Gamma(2.0, 1.0).quantile(0.5)), 6), float(ad.Poisson(3.0).quantile(0.9))
        (1.678347, 5.0)
        """
        return self.value_with(Tails.of_probability(as_float(p)))

    def value_with(self, wanted: Tails) -> Array:
        """The quantile that has these `log_tails`."""
        held, target = self._held(), Tails(*map(lax.stop_gradient, wanted))
        shape = jax.eval_shape(held.log_tails, target.below).below.shape
        if self.discrete:
            return quantiles.of_counts(held.log_tails, target, shape)
        found = held._search(target, shape)
        return quantiles.with_derivatives(found, self.log_tails, self.log_density, wanted)

    def expected(self) -> Array:
        """The fitted value to plot; it broadcasts to the shape of the data."""
        raise self._lacks("expected(self)", "A fitted value")

    def predicted(self, x: Numbers) -> Array:
        """The fitted values in `x`'s shape: `expected()`, or for a Markov series one step ahead of `x`."""
        return jnp.broadcast_to(self.expected(), np.shape(x))

    def variance(self) -> Array:
        """The variance of each count, for Pearson residuals."""
        raise self._lacks("variance(self)", "A Pearson residual")

    def residual(self, x: Numbers) -> Array:
        """Standardised residuals of `x`'s shape: Pearson if discrete, else normal quantiles of the cdf.

        Where the cdf jumps, as at the zeros of a Tweedie, it is taken from the middle of the jump.
        """
        x = as_float(x)
        if self.discrete:
            error = x - self.expected()
            return jnp.where(error == 0, 0.0, error / jnp.sqrt(self.variance()))
        tails = self.log_tails(x)
        if self.mixed:
            both = zip(tails, self.log_tails_before(x), strict=True)
            tails = Tails(*(log_add(*pair) - math.log(2) for pair in both))
        return jnp.where(jnp.isnan(x), jnp.nan, tails.score())

    def from_residual(self, r: Numbers) -> Array:
        """The values whose `residual` is `r`, for a continuous distribution."""
        if self.discrete:
            raise ModelError(
                f"{type(self).__name__} is discrete, so resampled residuals do not give valid data. "
                "Use the parametric bootstrap."
            )
        r = as_float(r)
        if type(self).residual is Distribution.residual:
            return self.value_with(normal_tails(r))
        return quantiles.by_bisection(lambda x: normal_tails(self.residual(x)), normal_tails(r), r.shape)

    def in_sequence(self, x: Array) -> tuple[Distribution, Array]:
        """For one-step-ahead residuals: a distribution and values that may be missing from any place onwards.

        A composition gives the distribution of each class given those before it, with NaN for the last.
        """
        return self, x

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if isinstance(value, Distribution):
                return repr(value)
            plain = np.ndim(value) == 0 and not isinstance(value, Array)
            return f"{value:g}" if plain else f"<array {np.shape(value)}>"

        shown = ", ".join(f"{label}={show(value)}" for label, value in self._parameters().items())
        return f"{type(self).__name__}({shown})"

    def _possible(self, x: Array) -> Array | bool:
        return True

    def _search(self, wanted: Tails, shape: Shape) -> Array:
        """Nearly the value with these tails, of a continuous distribution."""
        return quantiles.by_bisection(self.log_tails, wanted, shape)

    def _held(self) -> Self:
        """A copy through which no derivative passes."""
        return self.map_parameters(lambda p, _: lax.stop_gradient(p) if isinstance(p, Array) else p)

    def _event_axes(self) -> tuple[int, ...]:
        return tuple(range(-self.event_ndim, 0))

    def _parameters(self) -> dict[str, Any]:
        """The attributes that are numbers, arrays or other distributions."""
        return {
            label: value
            for label, value in vars(self).items()
            if isinstance(value, float | Distribution) or hasattr(value, "__array__")
        }

    def _with(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def map_parameters(self, change: Callable[[Any, int], Any]) -> Self:
        """A copy with `change(parameter, its axes in one draw)`, in nested distributions too."""

        def apply(value: Any, ndim: int) -> Any:
            if isinstance(value, Distribution):
                return value.map_parameters(change)
            if type(value) in (list, tuple):
                return type(value)(apply(item, ndim) for item in value)
            return change(value, ndim) if hasattr(value, "__array__") else value

        ndim = self.parameter_ndim
        return self._with(**{k: apply(v, ndim.get(k, self.event_ndim)) for k, v in vars(self).items()})

    def _filled(self, present: Array) -> Self:
        """A copy with harmless parameters wherever only missing observations use them."""
        filled = {}
        for label in filter(vars(self).__contains__, self._harmless):
            used = with_axes(present, self.parameter_ndim.get(label, self.event_ndim))
            filled[label] = fill_unused(getattr(self, label), used, self._harmless[label])
        return self._with(**filled)

    def _with_stand_ins(self, x: Array, present: Array) -> Array:
        """The density with a copy of the first observation, and of its parameters, in place of each missing one.

        Every term is then finite, so a parameter that is a single number can stay one.
        """
        first = present & (jnp.cumsum(present.ravel()).reshape(present.shape) == 1)

        def stand_in(value: Any, _: int) -> Any:
            if np.ndim(value) == 0:
                return _cut_derivatives(value, present.any())
            value = jnp.asarray(value)
            copied = jnp.sum(jnp.where(first, lax.stop_gradient(value), 0)).astype(value.dtype)
            return jnp.where(present, value, copied)

        try:
            return self.map_parameters(stand_in).log_density(stand_in(x, 0))
        except jax.errors.TracerArrayConversionError:  # The density applies NumPy to a constant parameter.
            return self.map_parameters(lambda value, _: _cut_derivatives(value, present)).log_density(x)

    def _draw_by_draw(self, x: Array, present: Array) -> Array:
        """The density under `vmap`, so that cutting derivatives changes no parameter's shape."""

        def term(index: tuple[Any, ...], draw: Array, used: Array) -> Array:
            def pick(value: Any, ndim: int) -> Any:
                batch = np.shape(value)[: max(np.ndim(value) - ndim, 0)]
                if batch:
                    at = zip(index[-len(batch) :], batch, strict=True)
                    value = jnp.asarray(value)[tuple(i if length > 1 else 0 for i, length in at)]
                return _cut_derivatives(value, used)

            value = self.map_parameters(pick).log_density(draw)
            if jnp.ndim(value):
                raise self._wrong_terms(jnp.shape(value), ())
            return value

        count = math.prod(present.shape)
        index = tuple(np.indices(present.shape).reshape(present.ndim, count))
        draws = x.reshape(count, *x.shape[present.ndim :])
        return jax.vmap(term)(index, draws, present.ravel()).reshape(present.shape)

    def _lacks(self, method: str, purpose: str) -> ModelError:
        name = type(self).__name__
        return ModelError(f"{purpose} needs the method `{method}`, which the distribution {name} lacks.")

    def _wrong_terms(self, found: Shape, wanted: Shape) -> ModelError:
        return ModelError(
            f"`{type(self).__name__}.log_density` must give one term for each draw, shape {wanted}, but "
            f"gave shape {found}. Do not sum over observations, and check the shapes of the parameters. "
            "If a draw is a vector, set `event_ndim = 1`, and list in `parameter_ndim` any parameter "
            "that is not a vector for each draw."
        )


def as_array(value: Values | Sequence[object]) -> Any:
    """An array, in NumPy unless it holds JAX values: priors are built before JAX's backend may start."""
    if isinstance(value, Array):
        return value
    if hasattr(value, "__jax_array__"):
        return value.__jax_array__()
    if isinstance(value, list | tuple) and any(isinstance(v, Array) for v in jax.tree.leaves(value)):
        return jnp.asarray(value)
    return np.asarray(value)


def as_parameter(value: Values | Sequence[object] | None) -> Any:
    """`as_array` in 64-bit floats."""
    try:
        if value is None:  # NumPy would make it NaN.
            raise TypeError
        array = as_array(value)
        return array if array.dtype == np.float64 else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"A distribution's parameter must be a number or an array of numbers, not {value!r:.80}."
        ) from error


def one_of(distribution: str, **forms: Values | None) -> dict[str, Any]:
    """The one of these forms of a parameter that was given, by name."""
    given = {name: as_parameter(value) for name, value in forms.items() if value is not None}
    if len(given) != 1:
        raise ModelError(f"{distribution} takes either {' or '.join(f'`{name}`' for name in forms)}.")
    return given


def as_float(x: Values) -> Array:
    return jnp.asarray(as_parameter(x))


def fits(found: Shape, wanted: Shape) -> bool:
    """Whether `found` broadcasts to `wanted` without enlarging it."""
    pairs = zip(found[::-1], wanted[::-1], strict=False)
    return len(found) <= len(wanted) and all(a in (1, b) for a, b in pairs)


def with_axes(array: Any, count: int) -> Any:
    """`array` with `count` more trailing axes of length one."""
    return array.reshape(array.shape + (1,) * count) if count else array


def fill_unused(value: Any, used: Array, harmless: float) -> Any:
    """`value`, in its own shape, with `harmless` at each entry that broadcasts to no `used` position."""
    if not isinstance(value, Array) and np.ndim(value) == 0 and np.isfinite(value):
        return value
    extra = used.ndim - value.ndim
    if extra > 0:
        used = used.any(tuple(range(extra)))
    shared = tuple(-i for i in range(1, used.ndim + 1) if value.shape[-i] == 1 and used.shape[-i] > 1)
    return jnp.where(used.any(shared, keepdims=True) if shared else used, value, harmless)


def _cut_derivatives(value: Any, present: Array) -> Any:
    # The transpose of a select discards the NaN cotangents of missing terms; multiplying by 0 would not.
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.where(present, value, lax.stop_gradient(value))
    return value
