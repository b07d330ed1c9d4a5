"""The delta method after a fit: covariances among its quantities, and standard errors of new ones."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.core.quantities import PARAMETER, RANDOM
from admbpy.inference import derived
from admbpy.inference.random_effects import covariance_given_parameters
from admbpy.inference.results import Results
from admbpy.search.phases import Optimum

Live = Callable[[], Optimum]
"""Gives the optimum, or raises an error for a saved fit. It is called only if random effects are involved."""

MOST_DENSE = 5000
"""The most elements whose conditional covariance is formed as one matrix, which then takes 200 MB."""
_FIRST_STEP = 1e-3
"""Of a difference, in standard errors. The delta method itself needs a function to be nearly straight over one."""
_SHORTER_STEPS = 8
"""How often a step is cut a hundredfold, for a function such as the log of a value near zero."""
_AGREEMENT = 1e-5
"""Between slopes over a step and half of it. Extrapolating from the two leaves about the square of this."""


def covariance(results: Results, positions: np.ndarray, live: Live) -> np.ndarray:
    """Among the elements at these positions, with NaN for any that has no finite standard error."""
    known = np.isfinite(results.errors[positions])
    matrix, at = np.full((len(positions), len(positions)), np.nan), positions[known]
    gradients = np.nan_to_num(results.gradients[at], posinf=0.0, neginf=0.0)
    block = gradients @ results.covariance @ gradients.T
    if _involves_effects(results, at):
        own = results.quantities.without_derived().size
        if (at < own).all():
            block += covariance_given_parameters(live(), at)
        else:
            weights, inner = _conditional(
                results, (at[:, None] == np.arange(results.quantities.size)) * 1.0, live
            )
            block += weights @ inner @ weights.T
    matrix[np.ix_(known, known)] = block
    return matrix


def with_derived(results: Results, name: str, function: derived.Function, live: Live) -> Results:
    """The results with one more quantity, a function of the others."""
    quantities, read = results.quantities, set[str]()
    derived.check_new(quantities, name, function)
    value = derived.numbers(name, function(derived.Values(quantities, results.estimates, read)))
    if value.dtype.kind == "b":
        raise AdmbpyError(
            f"`{name}` is true or false, so it has no standard error. For its probability, use `fit.draws` or "
            "`fit.sample().derive`."
        )
    quantity, value = derived.labelled(quantities, name, value.shape, read), value.astype(float).ravel()
    inputs = quantities.positions(sorted(read))
    inputs = inputs[results.estimated[inputs] & (results.errors[inputs] != 0)]
    jacobian = np.zeros((quantity.size, quantities.size))
    for position in inputs if results.covariance.size or results.quantities.of(RANDOM) else ():
        jacobian[:, position] = _slopes(results, function, position, value)
    smooth = np.isfinite(value) & np.isfinite(jacobian).all(axis=1)
    if not smooth.all():
        warnings.warn(
            f"`{quantity.element(int(np.argmin(smooth)))}` is not finite or not smooth at the estimates, so it "
            "has no standard error.",
            AdmbpyWarning,
            stacklevel=3,
        )
    jacobian[~smooth] = 0.0
    gradients, errors = _propagated(results, jacobian, live)
    weights = _in_own_elements(results, jacobian)
    return replace(
        results,
        quantities=quantities.added(quantity),
        estimates=np.append(results.estimates, value),
        errors=np.append(results.errors, np.where(smooth, errors, np.nan)),
        estimated=np.append(results.estimated, np.ones(quantity.size, bool)),
        gradients=np.concatenate([results.gradients, gradients]),
        derivations=weights
        if results.derivations is None
        else np.concatenate([results.derivations, weights]),
    )


@np.errstate(all="ignore")
def _slopes(results: Results, function: derived.Function, position: int, value: np.ndarray) -> np.ndarray:
    """The derivatives in one element by extrapolated central differences; NaN at a kink or a jump."""
    centre, error = results.estimates[position], results.errors[position]
    moved = results.estimates.copy()

    def at(step: float) -> np.ndarray:
        moved[position] = centre + step
        try:
            return np.array(function(derived.Values(results.quantities, moved)), float).ravel()
        except (ArithmeticError, ValueError):  # `math.log` raises where `np.log` gives NaN.
            return np.full(len(value), np.nan)

    slopes = np.full(len(value), np.nan)
    step = _FIRST_STEP * (error if np.isfinite(error) else abs(centre) or 1.0)
    for _ in range(_SHORTER_STEPS):
        # A power of two, well above the spacing of floats here, is added without rounding worth the name.
        step = 2.0 ** np.floor(np.log2(max(step, 1e-9 * abs(centre))))
        up, down, half_up, half_down = at(step), at(-step), at(step / 2), at(-step / 2)
        whole, half = (up - down) / (2 * step), (half_up - half_down) / step
        allowed = _AGREEMENT * np.abs(half) + 100 * np.spacing(np.abs(value)) / step
        # The bend of a smooth function over half the step is a quarter of that over the whole; a kink's is half.
        bend = up + down - 2 * value
        kink = np.abs(bend - 4 * (half_up + half_down - 2 * value)) / step
        good = (np.abs(whole - half) <= allowed) & (kink <= allowed + 0.01 * np.abs(bend) / step)
        slopes = np.where(np.isnan(slopes) & good, (4 * half - whole) / 3, slopes)
        if not np.isnan(slopes[np.isfinite(value)]).any():
            break
        step /= 100
    return slopes


def _propagated(results: Results, jacobian: np.ndarray, live: Live) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in x and the standard errors of quantities with these gradients in the elements."""
    gradients = jacobian @ np.nan_to_num(results.gradients, posinf=0.0, neginf=0.0)
    if np.isnan(results.errors).all():  # There is no Hessian.
        return gradients, np.full(len(jacobian), np.nan)
    variances = np.vecdot(gradients @ results.covariance, gradients)
    uses = jacobian != 0
    if _involves_effects(results, np.flatnonzero(uses.any(axis=0))):
        weights, inner = _conditional(results, jacobian, live)
        variances = variances + np.vecdot(weights @ inner, weights)
    errors = np.sqrt(np.maximum(variances, 0.0))
    # As for a report, what moves only with a parameter on a bound is not thereby known exactly.
    errors[uses[:, np.isnan(results.errors)].any(axis=1) & (errors == 0)] = np.nan
    errors[uses[:, ~np.isfinite(results.gradients).all(axis=1)].any(axis=1)] = np.nan
    errors[uses[:, np.isinf(results.errors)].any(axis=1)] = np.inf
    return gradients, errors


def _involves_effects(results: Results, positions: np.ndarray) -> bool:
    return bool(results.quantities.of(RANDOM) and (positions >= _parameter_elements(results)).any())


def _parameter_elements(results: Results) -> int:
    return sum(results.quantities[name].size for name in results.quantities.of(PARAMETER))


def _in_own_elements(results: Results, jacobian: np.ndarray) -> np.ndarray:
    """Gradients in all the elements, as gradients in the model's own alone."""
    own = results.quantities.without_derived().size
    if results.derivations is None:
        return jacobian[:, :own]
    # Quantities that were derived before the fit was saved come first, and have no rows.
    return (
        jacobian[:, :own] + jacobian[:, jacobian.shape[1] - len(results.derivations) :] @ results.derivations
    )


def _conditional(results: Results, jacobian: np.ndarray, live: Live) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in the effects and reports that matter, and the covariance of those given the parameters."""
    optimum, weights = live(), _in_own_elements(results, jacobian)
    used = np.flatnonzero(weights.any(axis=0))
    used = used[used >= _parameter_elements(results)]
    if len(used) > MOST_DENSE:
        raise AdmbpyError(
            f"This depends on {len(used):,} random effects and reported values, and at most {MOST_DENSE:,} can be "
            "combined after the fit. Give it to `self.report` in the model."
        )
    return weights[:, used], covariance_given_parameters(optimum, used) if len(used) else np.zeros((0, 0))
