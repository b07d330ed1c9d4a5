"""The report's part on each diagnostic that was run."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from admbpy import plots
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.core.quantities import PARAMETER, REPORT
from admbpy.plots import draws, refits
from admbpy.plots.sources import Source, kind_of
from admbpy.report.estimates import STATUS, frame_rows, is_short, key_elements, number
from admbpy.report.page import Page
from admbpy.report.pictures import has_status
from admbpy.results import fit_tables, posterior_tables
from admbpy.results.result import about, record_of

if TYPE_CHECKING:
    from admbpy.results.fit import Fit
    from admbpy.results.posterior import Posterior
    from admbpy.results.profile import Profile
    from admbpy.results.sweeps.base import Sweep
    from admbpy.results.sweeps.bootstrap import Bootstrap
    from admbpy.results.sweeps.jitter import Jitter
    from admbpy.results.sweeps.retrospective import Retrospective


@dataclass(frozen=True)
class Diagnostic:
    """One result that was passed beside the fit. `kind` is the keyword that it came by."""

    kind: str
    result: Any

    def __post_init__(self) -> None:
        maker = {"posterior": "sample", "hindcast": "retrospective"}.get(self.kind, self.kind)
        if kind_of(self.result) != {"hindcast": "retrospective", "mse": "closed loop"}.get(
            self.kind, self.kind
        ):
            keyword = "Each of `profiles`" if self.kind == "profile" else f"`{self.kind}`"
            raise AdmbpyError(
                f"{keyword} must be the result of `fit.{maker}(...)`, not a {type(self.result).__name__}."
            )

    @property
    def title(self) -> str:
        if self.kind == "profile":
            return f"Profile of {self.result.name}"
        return "Closed loop" if self.kind == "mse" else self.kind.capitalize()

    def problems(self, fit: Fit) -> list[str]:
        """Its own, after a warning if it does not belong to this fit."""
        return [*self._mismatch(fit), *self.result.problems]

    def add(self, page: Page, fit: Fit) -> None:
        if self.kind == "profile":
            # Solving for the interval can turn up problems, which belong above the picture.
            with warnings.catch_warnings(action="ignore", category=AdmbpyWarning):
                if record_of(self.result).estimated:
                    self.result.interval()
        page.heading(self.title)
        page.problems(self.problems(fit))
        _PARTS[self.kind](page, fit, self.result)

    def _mismatch(self, fit: Fit) -> list[str]:
        theirs, ours = about(self.result), about(fit)
        own, data, nll = ours.checksums, theirs.checksums, fit.nll if theirs.nll is None else theirs.nll
        if theirs.model != ours.model:
            return [f"It is of the model {theirs.model}, not of this fit."]
        # A projection changes no estimate.
        if names := [f"`{n}`" for n in {**own, **data} if own.get(n) != data.get(n) and n != "future_catch"]:
            return [f"It was run on other data than this fit: {', '.join(names)}."]
        if abs(nll - fit.nll) > 1e-3:
            return [f"It was run from another fit, whose objective is {nll:.4f} against {fit.nll:.4f} here."]
        return []


def _profile(page: Page, fit: Fit, profile: Profile) -> None:
    with page.side_by_side():
        caption = "Components with their lowest points far apart are in conflict."
        page.picture(f"Profile of {profile.name}", caption, plots.profile, profile)
        if record_of(profile).estimated:
            with warnings.catch_warnings(action="ignore", category=AdmbpyWarning):
                ends = zip(profile.interval(), profile.sides(), strict=True)
            words = [number(end) + ("" if side == "found" else f" ({side})") for end, side in ends]
            rows = [[profile.name, number(profile.estimate), *words]]
            page.table("Likelihood-ratio interval", ("", "estimate", "2.5%", "97.5%"), rows)


def _bootstrap(page: Page, fit: Fit, bootstrap: Bootstrap) -> None:
    source = Source(bootstrap)
    page.paragraph(_counts(bootstrap))
    chosen = _key(fit, source)
    head = ("", "estimate", "mean", "bias", "SE", "CV", "2.5%", "97.5%")
    page.table(
        "Summary of the replicates",
        head,
        _summary(source, chosen, ["estimate", "mean", "bias", "se", "cv", "lower", "upper"]),
    )
    if names := [source.quantity(name).element(i) for name, i in chosen if source.has_draws(name)]:
        page.picture("Bootstrap replicates", "", plots.histograms, bootstrap, *names[: draws.MOST_BY_DEFAULT])


def _posterior(page: Page, fit: Fit, posterior: Posterior) -> None:
    source = Source(posterior)
    page.paragraph(". ".join(posterior_tables.facts(record_of(posterior).chains)) + ".")
    head = ("", "mean", "SD", "2.5%", "median", "97.5%", "bulk ESS", "tail ESS", "R-hat")
    columns = ["mean", "sd", "lower", "median", "upper", "ess_bulk", "ess_tail", "r_hat"]
    page.table("Summary of the draws", head, _summary(source, _key(fit, source), columns))
    count = len(source.sampled_parameters())
    part = f"The first {draws.MOST_BY_DEFAULT} of {count} parameters. " * (count > draws.MOST_BY_DEFAULT)
    with page.side_by_side():
        live = {"fit": fit} if record_of(posterior).fit is None and record_of(fit).optimum is not None else {}
        page.picture("Priors and posteriors", part, plots.prior_posterior, posterior, **live)
        page.picture(
            "Traces",
            f"{part}Heavy lines are running means, which should run together.",
            plots.traces,
            posterior,
        )
        for name in [name for name in STATUS[:3] if name in source and source.quantity(name).shape][-1:]:
            page.picture(
                f"Posterior of {source.quantity(name).title or name}", "", plots.series, posterior, name
            )
        if "projected_biomass" in source:
            page.picture("Projection from the posterior", "", plots.projections, posterior)
        if has_status(source):
            caption = "Percentages are the chances of each quadrant in the last year."
            page.picture("Kobe plot of the posterior", caption, plots.kobe, posterior)


def _retrospective(page: Page, fit: Fit, peels: Retrospective) -> None:
    kept, reports = about(peels).quantities, about(fit).quantities.of(REPORT)
    axes = record_of(peels).header["options"]["axes"]
    series = [q.name for q in kept if len(q.shape) == 1 and q.name in axes and q.size]
    series = [name for name in series if not name.startswith(("projected_", "future_"))]
    ranked = [n for n in (*STATUS, "F", "recruits", *reports, *series) if n in series]
    ranked = [name for name in dict.fromkeys(ranked) if name != "biomass" or "spawning_biomass" not in series]
    with page.side_by_side():
        for name in ranked[:4]:
            page.picture(f"Retrospective of {kept[name].title or name}", "", plots.retrospective, peels, name)
    table = peels.summary(
        *(q.name for q in kept if not q.shape and record_of(peels).of_base("se", q.name).any()), *ranked
    ).drop(columns="failed")
    years = [
        f"to {year}{'' if good else ' (failed)'}"
        for year, good in zip(peels.years, peels.converged, strict=True)
    ]
    rows = [
        [kept[name].title or name, *(f"{v:.3f}".replace("nan", "–") for v in row)]
        for name, *row in table.itertuples(name=None)
    ]
    page.table(
        "Relative difference from the full fit in each peel's last year", ("", *years, "Mohn's rho"), rows
    )


def can_hindcast(peels: Retrospective) -> bool:
    return kind_of(peels) == "retrospective" and bool(_skilled(peels))


def _skilled(peels: Retrospective) -> list[str]:
    """The observations that the peels predict."""
    found = []
    for name in refits.hindcast_names(peels):
        with (
            contextlib.suppress(AdmbpyError),
            warnings.catch_warnings(action="ignore", category=AdmbpyWarning),
        ):
            peels.mase(name)
            found.append(name)
    return found


def _hindcast(page: Page, fit: Fit, peels: Retrospective) -> None:
    caption = (
        "Each marker is a prediction one year ahead. A MASE below 1 beats repeating the last observation."
    )
    with page.side_by_side():
        for name in (
            _skilled(peels) or refits.hindcast_names(peels) or [""]
        ):  # With none, the picture says why.
            several = name and len(record_of(peels).quantity("observation", name).shape) > 1
            left = " Series with no observation in the peeled years are left out." if several else ""
            title = name and record_of(peels).quantity("observation", name).title
            page.picture(
                f"Hindcast of {title.lower() or name or 'the data'}",
                caption + left,
                plots.hindcast,
                peels,
                name,
            )


def _jitter(page: Page, fit: Fit, starts: Jitter) -> None:
    page.paragraph(_counts(starts))
    with page.side_by_side():
        page.picture(
            "Fits from scattered starts", "A point below the line is a better fit.", plots.jitter, starts
        )
        rows = [
            [f"{nll:.4f}", f"{round(above, 4) + 0.0:.4f}", count]
            for nll, above, count, _ in starts.optima().itertuples(False)
        ]
        page.table("Optima reached", ("objective", "above this fit", "starts"), rows)


def _counts(sweep: Sweep) -> str:
    counts = ", ".join(
        f"{count:,} {'converged on a bound' if status == 'bound' else status}"
        for status, count in sweep.counts.items()
    )
    return f"{len(sweep):,} refits with seed {sweep.seed}: {counts}."


def _key(fit: Fit, source: Source) -> list[tuple[str, int]]:
    """Single numbers, the latest status and short parameters, among those that vary."""
    results = record_of(fit).results
    quantities, varies = results.quantities, fit_tables.varying(results)
    short = [q for q in (quantities[name] for name in quantities.of(PARAMETER)) if q.shape and is_short(q)]
    chosen = key_elements(results, PARAMETER, REPORT) + [(q.name, i) for q in short for i in range(q.size)]
    return [
        (name, i)
        for name, i in chosen
        if name in source and i < source.quantity(name).size and varies[quantities.span(name).start + i]
    ]


def _summary(source: Source, elements: list[tuple[str, int]], columns: list[str]) -> list[list[str]]:
    rows = [
        source.result.summary(name).iloc[[i]][columns].set_axis([source.quantity(name).element_caption(i)])
        for name, i in elements
    ]
    return frame_rows(pd.concat(rows)) if rows else []


_PARTS: dict[str, Callable[..., None]] = {
    "profile": _profile,
    "bootstrap": _bootstrap,
    "posterior": _posterior,
    "retrospective": _retrospective,
    "hindcast": _hindcast,
    "jitter": _jitter,
}
