"""Warm-up: windows after each of which a chain's draws correct what the fit's curvature got wrong.

The draws are in whitened coordinates, so their covariance should be the identity. It is believed only as far
as it differs from that by more than its own noise, which leaves a good preconditioner alone.
"""

import numpy as np

from admbpy.inference.mcmc.diagnostics import effective_size
from admbpy.inference.mcmc.plan import Plan
from admbpy.inference.mcmc.target import Metric

_SHORTEST = 100
_ENDS = (0.05, 0.12, 0.25, 0.45, 0.85)
"""The first window only finds the bulk of the posterior, and what follows the last only tunes the step."""
_FARTHEST = 3.0
"""In interquartile ranges from the median, 4 standard deviations of a normal. Draws beyond it are pulled in."""


def windows(plan: Plan) -> list[tuple[int, bool]]:
    """The number of draws in each window, and whether they are to correct the metric."""
    total = plan.warmup_draws
    if total < _SHORTEST or not plan.adapt_metric:
        return [(total, False)] if total else []
    lengths = np.diff([0, *(round(share * total) for share in _ENDS), total])
    return [(int(length), 0 < i < len(_ENDS) and length >= 20) for i, length in enumerate(lengths)]


def corrected(metric: Metric, draws: np.ndarray, z: np.ndarray) -> tuple[Metric, np.ndarray]:
    """The metric after a window's `draws`, and the chain's position `z` in the new coordinates."""
    with np.errstate(all="ignore"):
        # One long stay in a tail would otherwise set a scale that is far too wide for the bulk.
        lower, median, upper = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        draws = np.clip(draws, median - _FARTHEST * (upper - lower), median + _FARTHEST * (upper - lower))
        variances = draws.var(axis=0, ddof=1)
    if not (np.isfinite(variances) & (variances > 1e-24) & (variances < 1e100)).all():
        return metric, z
    count = len(metric.root)
    standard = (draws - draws.mean(axis=0)) / np.sqrt(variances)
    # A variance mixes as the squares do, and they can be far slower than the values.
    sizes = np.clip(np.nan_to_num(effective_size(standard.T[:, None] ** 2), nan=1.0), 1.0, len(draws))
    logs, noise = np.log(variances), 2 / sizes
    scales = np.exp(_shrunk(logs[:count], noise[:count], 0.0) / 2)
    root = scales[:, None] * np.linalg.cholesky(_correlation(standard[:, :count], sizes[:count]))
    spread = np.ones(0)
    if len(metric.spread):
        spread = np.exp(_shrunk(logs[count:], noise[count:], logs[count:].mean()) / 2)
    z = np.append(np.linalg.solve(root, z[:count]), z[count:] / spread)
    return Metric(metric.root @ root, metric.spread * spread), z


def _shrunk(estimates: np.ndarray, noise: np.ndarray, prior: float) -> np.ndarray:
    """Each estimate's departure from `prior`, times the share of its square that is not noise."""
    squares = (estimates - prior) ** 2
    return prior + (estimates - prior) * squares / (squares + 2 * noise)


def _correlation(standard: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Shrunk towards the identity by the rule of Schäfer and Strimmer (2005)."""
    identity = np.eye(standard.shape[1])
    if len(identity) < 2:
        return identity
    sample = standard.T @ standard / (len(standard) - 1)
    noise = (1 - sample**2) ** 2 / np.sqrt(np.outer(sizes, sizes))
    weight = np.clip(noise.sum() / max(np.sum((sample - identity) ** 2), 1e-300), 1e-3, 1.0)
    return weight * identity + (1 - weight) * sample
