"""A fit's joint normal approximation, over its parameters and random effects together: draws, and its precision."""

from typing import Any, NamedTuple

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.core.intervals import within_bounds
from admbpy.core.quantities import RANDOM
from admbpy.core.verdict import Check
from admbpy.inference.random_effects import Precision
from admbpy.inference.results import Results
from admbpy.search.phases import Optimum


class JointPrecision(NamedTuple):
    matrix: Any
    names: list[str]


def joint_precision(optimum: Optimum, results: Results) -> JointPrecision:
    """With T the slopes of the mode and H the parameters' own precision, it is [[H + T'G T, -T'G], [-G T, G]]."""
    from scipy import sparse

    _check(optimum, results)
    problem, (x, _, _, u), free = (
        optimum.problem,
        optimum.point,
        np.flatnonzero(results.covariance.diagonal()),
    )
    scales = np.outer(*[np.sqrt(results.covariance.diagonal()[free])] * 2)
    own = np.linalg.inv(results.covariance[np.ix_(free, free)] / scales) / scales
    names = [problem.parameters.name(k) for k in free]
    if not len(rows := np.flatnonzero(optimum.integrated)):
        return JointPrecision(sparse.csr_array(own), names)
    effects = Precision(optimum.backend.mode(x, u)).matrix()
    tangents = _tangents(results)[np.ix_(rows, free)]
    cross = -(effects @ tangents)
    matrix = sparse.block_array([[own - tangents.T @ cross, cross.T], [cross, effects]], format="csr")
    return JointPrecision((matrix + matrix.T) / 2, names + [problem.random.name(k) for k in rows])


def draw(
    optimum: Optimum, results: Results, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, list[str]]:
    """Every element of the model's own quantities, (count, elements), and what the user must be told of them.

    A parameter is normal on the log or logit scale of its bounds, as its interval is. The effects are normal
    about their mode, which moves with the parameters. Reports are computed by the model at each draw.
    """
    problem, backend, (x, _, _, u) = optimum.problem, optimum.backend, optimum.point
    _check(optimum, results)
    noise = rng.standard_normal((count, len(x) + len(u)))
    moves = noise[:, : len(x)] @ _root(results.covariance)
    xs, us = (
        within_bounds(x, moves, problem.parameters.lower, problem.parameters.upper),
        np.tile(u, (count, 1)),
    )
    if len(rows := np.flatnonzero(optimum.integrated)):
        tangents = _tangents(results)[rows]
        precision = Precision(backend.mode(x, u))
        us[:, rows] += moves @ tangents.T + np.array([*map(precision.colour, noise[:, len(x) + rows])])
    outputs = [backend.outputs(*point) for point in zip(xs, us, strict=True)]
    reports = np.array([each.reports for each in outputs])
    faulty = np.array([each.faulty for each in outputs])
    reports[faulty] = np.nan

    def share(where: np.ndarray) -> str:
        return f"At {np.count_nonzero(where):,} of {count:,} draws"

    messages = [] if results.verdict.converged else ["The fit did not converge."]
    if any(finding.check == Check.BOUND for finding in results.findings):
        messages.append("Parameters that are on a bound stay there in every draw.")
    if (undefined := faulty | ~np.isfinite(reports).all(axis=1)).any():
        messages.append(f"{share(undefined)} the model could not compute every reported value.")
    for doubt, raised in zip(
        optimum.stage.doubts, np.array([each.flags for each in outputs]).T, strict=False
    ):
        if raised.any():
            messages.append(f"{share(raised)}: {doubt}")
    for name, terms in zip(
        optimum.stage.components, np.array([each.components for each in outputs]).T, strict=True
    ):
        if name in optimum.stage.penalties and terms.any():
            messages.append(
                f"{share(terms)} the penalty `{name}` is active, so a floor has probably been reached."
            )
    return np.hstack([problem.parameters.expand(xs), problem.random.expand(us), reports]), messages


def _tangents(results: Results) -> np.ndarray:
    """Of the mode of each random effect, in each parameter."""
    return results.gradients[results.quantities.positions(results.quantities.of(RANDOM))]


def _check(optimum: Optimum, results: Results) -> None:
    if optimum.quadratic is None:
        raise AdmbpyError(
            'This fit has no Hessian, so it has no normal approximation. Fit without `hessian="none"`.'
        )
    if len(unknown := np.flatnonzero(np.isinf(results.errors))):
        raise AdmbpyError(
            f"The data do not determine `{results.quantities.element(unknown[0])}`, so there is no normal "
            "approximation. Fix it, or give it a prior."
        )


def _root(covariance: np.ndarray) -> np.ndarray:
    """An R with R'R equal to the covariance, in which held values have rows and columns of zeros."""
    errors = np.sqrt(covariance.diagonal())
    moving, root = np.ix_(errors > 0, errors > 0), np.zeros_like(covariance)
    correlation = covariance[moving] / np.outer(errors, errors)[moving]
    # The symmetric root, unlike the eigenvectors themselves, does not depend on their signs or order.
    variances, directions = np.linalg.eigh(correlation)
    root[moving] = (directions * np.sqrt(np.maximum(variances, 0.0))) @ directions.T
    return root * errors
