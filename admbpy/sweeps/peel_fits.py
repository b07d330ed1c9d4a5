"""The fit of one peel, and the check that masking the last years gives what shorter data would."""

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import AdmbpyError, ModelError
from admbpy.graph.interpreter import interpret
from admbpy.search.phases import Optimum, Settings, find_optimum
from admbpy.sweeps.origin import Origin, ticked
from admbpy.sweeps.outcome import Outcome, attempt
from admbpy.sweeps.peeling import Peeler, shared_elements

_ROUNDING = 1e-9
"""Two ways to compute one number differ by less, relative to its size."""
_SAME_FIT = 1e-3
"""Two searches for one optimum differ by less, in standard errors."""


class Peel(NamedTuple):
    """The arrays run over the elements of the base fit's quantities, with NaN for those that the peel lacks."""

    outcome: Outcome
    values: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, outcome: Outcome, whole: Origin) -> "Peel":
        values, errors = np.full((2, whole.quantities.size), np.nan)
        if (results := outcome.results) is not None:
            ours, theirs = shared_elements(results.quantities, whole.quantities)
            values[theirs], errors[theirs] = results.estimates[ours], results.errors[ours]
        return cls(outcome, values, errors)

    def agrees_with(self, other: "Peel") -> bool:
        """Whether both have converged to the same estimates."""
        known = self.errors > 0
        apart = np.abs(self.values - other.values)[known] > _SAME_FIT * self.errors[known]
        return self.outcome.verdict.converged and other.outcome.verdict.converged and not apart.any()


class Differences(NamedTuple):
    """What is not the same in a masked model as in a shortened one."""

    terms: list[tuple[str, str]]
    """The (kind, name) of terms through which the peeled years may still bear on the estimates."""
    reports: list[str]
    """Those that depend on where the data end, as the last year's biomass does."""


def against_masking(peeler: Peeler) -> str | None:
    """Why masked data would not give the fit that shorter data do, if the model's form shows a reason."""
    origin, parameters = peeler.origin, peeler.origin.problem.parameters
    if raw := peeler.raw_terms():
        return f"the `add_nll` terms {ticked(raw)} may hold observations that masking would not remove"
    if not peeler.times:
        return f"no observations have the dimension {peeler.dim!r}"
    for name, block in parameters.blocks.items():
        if (
            block.sum_to_zero
            and origin.free[parameters.spans[name]].any()
            and peeler.may_be_yearly(block.quantity)
        ):
            return f"`{name}` sums to zero over years that include the peeled ones"
    return None


def is_finite(masked: Origin) -> bool:
    surface = masked.minimisation().surface
    return surface.at(masked.x, masked.u).finite and not surface.backend.outputs(masked.x, masked.u).faulty


def differences(masked: Origin, short: Origin) -> Differences:
    """Compare the two models at two points, which differ only in the values that both have.

    A term whose excess in the masked model is the same at both cannot move those values. The excess of a random
    effect's process may change, as it is the density of the later effects, which integrates to one.
    """
    ours, theirs = shared_elements(short.quantities, masked.quantities)
    first, (lower, upper) = masked.evaluate()[0], masked.quantities.bounds
    second = first.copy()
    second[theirs] = np.clip(_displaced(first), lower, upper)[theirs]
    sums, differing = [], np.zeros(len(ours), bool)
    for elements in (first, second):
        (whole, whole_terms), (part, part_terms) = (
            each.evaluate() for each in (_at(masked, masked, elements), _at(short, masked, elements))
        )
        sums.append((_by_term(masked, whole_terms), _by_term(short, part_terms)))
        differing |= ~np.isclose(part[ours], whole[theirs], _ROUNDING, 0, equal_nan=True)

    def bears(term: tuple[str, str]) -> bool:
        (a, b), (c, d) = ([each.get(term, 0.0) for each in pair] for pair in sums)
        return not abs((a - b) - (c - d)) <= _ROUNDING * max(1.0, abs(a), abs(b))

    random = masked.problem.random
    integrated = [("process", name) for name, span in random.spans.items() if masked.integrated[span].all()]
    integrated = [term for term in integrated if term[1] not in masked.declared.reml]
    terms = [term for term in {**sums[0][0], **sums[0][1]} if term not in integrated and bears(term)]
    same = np.zeros(short.quantities.size, bool)
    same[ours[~differing]] = True
    names = [report.name for report in masked.stage.reports]
    return Differences(
        terms, [n for n in names if n not in short.quantities or not same[short.quantities.span(n)].all()]
    )


def fit_truncated(peeler: Peeler, years: int) -> Peel:
    def search() -> Optimum:
        short = peeler.truncated(years)
        return find_optimum(short.problem, short.settings)

    return Peel.of(attempt(search), peeler.origin)


def fit_masked(peeler: Peeler, years: int) -> tuple[Peel, dict[str, np.ndarray]]:
    """The peel, and its fitted values of each data set, whether it saw those years or not."""
    masked = peeler.masked(years)
    idle = _idle(masked)
    settings = _holding(masked, idle)
    outcome = attempt(
        lambda: find_optimum(masked.problem, settings),
        lambda: find_optimum(masked.problem, masked.warm(settings)),
    )
    peel = Peel.of(outcome, masked)
    if outcome.optimum is None:
        return peel, {}
    x, _, _, u = outcome.optimum.point
    fitted = masked.at(x, u)
    predictions = _predictions(fitted)
    if idle.any():
        # These stand at the base fit's estimates, which have seen the future: blank all that they move.
        moved = masked.at(np.where(idle, _displaced(x), x), u)
        others = _predictions(moved)
        predictions = {
            name: np.where(each == others[name], each, np.nan) for name, each in predictions.items()
        }
        unknown = fitted.evaluate()[0] != moved.evaluate()[0]
        peel.values[unknown] = peel.errors[unknown] = np.nan
    return peel, predictions


def correct_reports(peel: Peel, peeler: Peeler, years: int, names: Collection[str]) -> None:
    """Replace these reports of a masked peel by those of the shortened model at the same estimates.

    Their standard errors need a back end for that model. Where XLA would have to compile one, they are NaN.
    """
    whole, optimum = peeler.origin, peel.outcome.optimum
    if optimum is None:
        return
    values, errors = np.full((2, whole.quantities.size), np.nan)
    with contextlib.suppress(AdmbpyError):
        short = _at(peeler.truncated(years), whole, peel.values)
        ours, theirs = shared_elements(short.quantities, whole.quantities)
        values[theirs] = short.evaluate()[0][ours]
        if optimum.backend.engine == "tape" and peel.outcome.verdict.converged:
            again = Peel.of(attempt(lambda: short.minimisation().search_from(short.x, short.u)), whole)
            errors = again.errors if again.outcome.verdict.converged else errors
    chosen = whole.quantities.positions(names)
    peel.values[chosen], peel.errors[chosen] = values[chosen], errors[chosen]


def _at(origin: Origin, whole: Origin, elements: np.ndarray) -> Origin:
    """`origin` with its estimated values taken from these elements of the quantities of `whole`."""
    ours, theirs = shared_elements(origin.quantities, whole.quantities)
    own = origin.elements(origin.x, origin.u, np.zeros(sum(report.size for report in origin.stage.reports)))
    own[ours] = elements[theirs]
    x, u = origin.vectors(own)
    return origin.at(np.where(origin.free, x, origin.x), np.where(origin.integrated, u, origin.u))


def _displaced(values: np.ndarray) -> np.ndarray:
    """Each value moved by about a thousandth, and no two alike, so that no sum or ratio stays as it was."""
    shares = 1e-3 * np.random.default_rng(0).uniform(0.5, 1.0, len(values))
    return values - shares * np.where(values == 0, -1e-3, values)


def _by_term(origin: Origin, terms: list[np.ndarray]) -> dict[tuple[str, str], float]:
    sums: dict[tuple[str, str], float] = {}
    for term, values in zip(origin.program.terms, terms, strict=True):
        sums[term] = sums.get(term, 0.0) + float(values.sum())
    return sums


def _idle(masked: Origin) -> np.ndarray:
    """The parameters on which only the masked observations had any bearing, such as the last years' F."""
    surface = masked.minimisation().surface
    point = surface.at(masked.x, masked.u)
    size = np.maximum(surface.size(masked.x), 1e-3)
    suspects = masked.free & (np.abs(point.gradient) * size < 1e-7)
    if not suspects.any():
        return suspects
    curvature = np.abs(np.diagonal(surface.holding(~suspects).curvature(point).hessian))
    return suspects & (curvature * size**2 < 1e-9)


def _holding(origin: Origin, held: np.ndarray) -> Settings:
    """The fit's settings, with these parameters fixed where they are as well."""
    parameters, fixed = origin.problem.parameters, dict(origin.settings.fixed)
    for name, values in parameters.unpack(np.where(held | ~origin.free, origin.x, np.nan)).items():
        if held[parameters.spans[name]].any():
            fixed[name] = values
    return replace(origin.settings, fixed=fixed)


def _predictions(origin: Origin) -> dict[str, np.ndarray]:
    program = origin.program

    def predict(
        inputs: Mapping[str, jax.Array], data: Mapping[str, jax.Array], x: jax.Array, u: jax.Array
    ) -> dict[str, jax.Array]:
        distributions, predictions = program.run(x, u, inputs).distributions, {}
        for name, values in data.items():
            with contextlib.suppress(ModelError):  # A user's distribution need not have fitted values.
                predictions[name] = jnp.asarray(distributions[name].predicted(values), float)
        return predictions

    data = {name: origin.declared.data[name] for name in program.observed}
    return interpret(predict, origin.stage.inputs, data, origin.x, origin.u, key=("predictions", program.key))
