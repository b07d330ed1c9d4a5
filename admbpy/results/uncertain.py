"""Where advice takes its draws from: the fit's normal approximation, a posterior or a bootstrap."""

from typing import Any

import numpy as np

from admbpy.advice.chance import Points
from admbpy.core.errors import AdmbpyError
from admbpy.inference import normal_draws
from admbpy.inference.mcmc.plan import whole_number
from admbpy.results.fit_record import FitRecord
from admbpy.results.result import Result, about, record_of
from admbpy.sweeps.origin import Origin


def points_of(
    fit: FitRecord, uncertainty: Any, draws: int, rng: np.random.Generator
) -> tuple[Origin, Points]:
    """The fit, and so many draws. A posterior or a bootstrap that has fewer is gone through more than once."""
    optimum, results, draws = (
        fit.live("Advice"),
        fit.results.without_derived(),
        whole_number("draws", draws, 1),
    )
    origin = Origin.of(optimum)
    problems = [] if results.verdict.converged else ["The fit did not converge."]
    if uncertainty is None:
        return origin, Points(
            origin.x[None], origin.u[None], "at the estimates, with no chance", problems, random=False
        )
    if isinstance(uncertainty, str) and uncertainty == "none":
        raise AdmbpyError("For no uncertainty at all, pass `uncertainty=None`.")
    if isinstance(uncertainty, str) and uncertainty == "process":
        x, u = (np.tile(each, (draws, 1)) for each in (origin.x, origin.u))
        return origin, Points(x, u, "at the estimates, with process error", problems)
    if isinstance(uncertainty, str) and uncertainty == "normal":
        elements, problems = normal_draws.draw(optimum, results, draws, rng)
        return origin, Points(*origin.vectors(elements), "from the fit's normal approximation", problems)
    kind = about(uncertainty).kind if isinstance(uncertainty, Result) else None
    if kind not in ("posterior", "bootstrap"):
        raise AdmbpyError(
            '`uncertainty` is "normal", "process", None, or the result of `fit.sample()` or `fit.bootstrap(...)`.'
        )
    theirs = about(uncertainty)
    if theirs.model != results.model or dict(theirs.checksums) != optimum.problem.checksums():
        raise AdmbpyError(f"This {kind} is of another model, or of other data, than the fit.")
    elements = _elements(origin, uncertainty, kind)
    if not len(elements):
        raise AdmbpyError("No replicate of the bootstrap converged.")
    chosen = np.resize(rng.permutation(len(elements)), draws)
    problems += [f"The {kind}: {each}" for each in uncertainty.problems]
    return origin, Points(*origin.vectors(elements[chosen]), f"from a {kind} of {len(elements):,}", problems)


def _elements(origin: Origin, result: Any, kind: str) -> np.ndarray:
    """Of the parameters and the random effects, a row for each draw."""
    quantities = [*origin.problem.parameters.quantities, *origin.problem.random.quantities]
    if kind == "posterior":
        values = record_of(result).chains.draws.values
        return values.reshape(-1, values.shape[2])
    record = record_of(result)
    if record.section("truth"):
        raise AdmbpyError(
            "This bootstrap redrew the model's processes, so each replicate ends in the state of another history. "
            "Run it with `redraw=False`, or use a posterior."
        )
    return np.hstack([record.used("value", each.name) for each in quantities])
