"""Traces of chains, and posteriors beside their priors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.core.quantities import PARAMETER
from admbpy.inference.priors import prior_density
from admbpy.plots import canvas
from admbpy.plots.canvas import BAND, BLUE, INK, RULE
from admbpy.plots.sources import Source, kind_of
from admbpy.results.result import about, record_of

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from admbpy.plots.kinds import Drawn, Where
    from admbpy.results.fit import Fit
    from admbpy.results.posterior import Posterior
    from admbpy.results.sweeps.bootstrap import Bootstrap

MOST_BY_DEFAULT = 12
_GRID = 200


def traces(posterior: Posterior, *names: str, ax: Where = None) -> Drawn:
    """Each chain's draws in order, for these names or elements, or for the first twelve parameters.

    The heavy lines are running means of the chains, which should run together.

    Args:
        posterior: The result of `fit.sample`.
        names: Quantities, or elements such as "biomass[3]".
        ax: Axes, one for each panel, or a figure to fill.

    >>> posterior = fit.sample(seed=1)
    >>> [panel.get_title() for panel in ad.plots.traces(posterior, "r", "K")]
    ['r', 'K']
    """
    source, elements = _chosen(posterior, names)
    axes = canvas.panels(ax, len(elements))
    for panel, (name, position) in zip(axes, elements, strict=True):
        values = posterior.values(name)
        chains = values.reshape(*values.shape[:2], -1)[..., position]
        steps, entries = np.arange(1, chains.shape[1] + 1), []
        window = max(1, len(steps) // 10)
        for number, chain in enumerate(chains):
            colour = canvas.style(number)["color"]
            panel.plot(steps, chain, color=colour, lw=0.5, alpha=0.4, rasterized=True)
            sums = np.cumsum(np.append(0, chain))
            thin = slice(None, None, max(1, len(steps) // 200))
            x, mean = (
                (steps[window - 1 :] - (window - 1) / 2)[thin],
                (sums[window:] - sums[:-window])[thin] / window,
            )
            entries.append(
                (panel.plot(x, mean, zorder=3, **canvas.style(number, len(x)))[0], f"chain {number}")
            )
        canvas.amounts(panel.xaxis, 4)
        canvas.amounts(panel.yaxis, 4)
    canvas.dress_grid(axes, "draw", "", [source.quantity(name).element_caption(i) for name, i in elements])
    return canvas.finish(ax, axes, entries[: canvas.DISTINCT], sound=source.sound)


def prior_posterior(posterior: Posterior, *names: str, fit: Fit | None = None, ax: Where = None) -> Drawn:
    """Histograms of these names or elements, or of the first twelve parameters, with their declared priors.

    A prior is cut at its parameter's bounds and rescaled. Chains from a file need `fit` for their priors.

    Args:
        posterior: The result of `fit.sample`.
        names: Quantities, or elements such as "biomass[3]".
        fit: A fit of the same model and data, if the chains were loaded from a file.
        ax: Axes, one for each panel, or a figure to fill.

    >>> posterior = fit.sample(seed=1)
    >>> ad.plots.prior_posterior(posterior, "r").get_title()
    'r'
    """
    source, elements = _chosen(posterior, names)
    if fit is None and record_of(posterior).fit is None:
        raise AdmbpyError(
            "The priors need the model, which saved chains do not hold. Pass `fit=model.fit()`."
        )
    optimum = record_of(posterior).fit_for("A picture of the priors", fit).live("A picture of the priors")
    if optimum.problem.checksums() != dict(about(posterior).checksums):
        raise AdmbpyError("`fit` has other data than the chains had, so its priors may not be theirs.")
    axes, entries = canvas.panels(ax, len(elements)), {}
    for panel, (name, position) in zip(axes, elements, strict=True):
        quantity, values = source.quantity(name), canvas.finite(source.draws(name)[:, position])
        lower, upper = quantity.bounds(position)
        entries["posterior"], low, high = _histogram(panel, values)
        grid = np.linspace(
            max(lower, low - (high - low) / 2), min(upper, high + (high - low) / 2), _GRID + 2
        )[1:-1]
        prior = (
            prior_density(optimum, name, position, grid)
            if source.quantities.kinds[name] == PARAMETER
            else "no prior of its own"
        )
        top = panel.get_ylim()[1]
        if isinstance(prior, str):
            canvas.remark(panel, prior)
        else:
            (entries["prior"],) = panel.plot(grid, prior, color=INK, lw=1.5, ls="--", zorder=3)
            top = np.clip(1.05 * canvas.finite(prior).max(initial=0), top, 2 * top)
        panel.set_ylim(0, 1.1 * top)
    canvas.dress_grid(axes, "", "density", [source.quantity(name).element_caption(i) for name, i in elements])
    return canvas.finish(ax, axes, [(artist, words) for words, artist in entries.items()], sound=source.sound)


def histograms(result: Posterior | Bootstrap, *names: str, ax: Where = None) -> Drawn:
    """The draws of a posterior, or the converged replicates of a bootstrap, for these names or elements.

    Args:
        result: A posterior or a bootstrap.
        names: Quantities, or elements such as "biomass[3]". Each element has a panel.
        ax: Axes, one for each panel, or a figure to fill.

    >>> ad.plots.histograms(fit.bootstrap(20, seed=1), "K", "MSY").shape
    (2,)
    """
    source = Source(result)
    if source.kind == "fit" or not names:
        raise AdmbpyError(
            'Histograms need a posterior or a bootstrap, and names: `histograms(boot, "K", "MSY")`.'
        )
    elements = source.elements(names)
    axes = canvas.panels(ax, len(elements))
    for panel, (name, position) in zip(axes, elements, strict=True):
        bars = _histogram(panel, canvas.finite(source.draws(name)[:, position]))[0]
        line = panel.axvline(source.centre(name)[position], color=BLUE, lw=1.6)
    canvas.dress_grid(axes, "", "density", [source.quantity(name).element_caption(i) for name, i in elements])
    return canvas.finish(ax, axes, [(bars, source.kind), (line, source.centre_words)], sound=source.sound)


def _chosen(posterior: Posterior, names: Sequence[str]) -> tuple[Source, list[tuple[str, int]]]:
    if kind_of(posterior) != "posterior":
        raise AdmbpyError(
            f"This picture needs the result of `fit.sample()`, not a {type(posterior).__name__}."
        )
    source = Source(posterior)
    elements = source.elements(names) or source.sampled_parameters()[:MOST_BY_DEFAULT]
    if not elements:
        raise AdmbpyError("No parameter was sampled. Name what to draw.")
    return source, elements


def _histogram(panel: Axes, values: np.ndarray) -> tuple[Artist, float, float]:
    """A long tail is left off the panel, and its share is stated."""
    if not values.size:
        raise AdmbpyError("There are no finite draws to make a histogram of.")
    low, first, third, high = np.quantile(values, [0, 0.25, 0.75, 1])
    if third > first:
        low, high = max(low, first - 6 * (third - first)), min(high, third + 6 * (third - first))
    if high - low <= 1e-12 * abs(high):
        low, high = low - (0.05 * abs(low) or 0.5), high + (0.05 * abs(high) or 0.5)
    counts, edges = np.histogram(values, int(np.clip(np.sqrt(len(values)), 8, 40)), (low, high))
    bars = panel.stairs(
        counts / len(values) / np.diff(edges), edges, fill=True, facecolor=BAND, edgecolor=RULE, lw=0.8
    )
    if beyond := len(values) - counts.sum():
        canvas.remark(panel, f"{beyond:,} of {len(values):,} beyond", y=0.84)
    canvas.amounts(panel.xaxis, 3)
    panel.set_yticks([])
    return bars, low, high
