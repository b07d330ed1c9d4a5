"""`write_report`: the order of the report, its verdict, and the record of how to repeat it."""

from __future__ import annotations

import hashlib
import os
import shlex
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from admbpy.core.errors import AdmbpyError, DataError
from admbpy.core.storage import write_atomically
from admbpy.plots import outlook
from admbpy.report import advice, comparison, estimates, pictures
from admbpy.report.diagnostics import Diagnostic, can_hindcast
from admbpy.report.page import Page
from admbpy.results import display, fit_tables
from admbpy.results.comparison import Comparison
from admbpy.results.comparison import headline as headline_of
from admbpy.results.fit import Fit
from admbpy.results.fit_record import fit_record
from admbpy.results.result import about, record_of

if TYPE_CHECKING:
    from admbpy.plots.kinds import Estimates
    from admbpy.results.forecast import Forecast
    from admbpy.results.posterior import Posterior
    from admbpy.results.profile import Profile
    from admbpy.results.sweeps.bootstrap import Bootstrap
    from admbpy.results.sweeps.evaluation import Evaluation
    from admbpy.results.sweeps.jitter import Jitter
    from admbpy.results.sweeps.retrospective import Retrospective

PathLike = str | os.PathLike[str]


def write_report(
    path: PathLike,
    fit: Fit | Comparison,
    *,
    title: str | None = None,
    note: str | None = None,
    text: str | None = None,
    profiles: Sequence[Profile] = (),
    bootstrap: Bootstrap | None = None,
    posterior: Posterior | None = None,
    retrospective: Retrospective | None = None,
    jitter: Jitter | None = None,
    hindcast: Retrospective | None = None,
    projections: Mapping[float, Estimates] | Mapping[str, Estimates] | None = None,
    forecast: Forecast | None = None,
    reference_points: pd.DataFrame | None = None,
    mse: Evaluation | None = None,
    one_step: bool = False,
    files: Sequence[PathLike] | Mapping[str, str] = (),
    command: str | Sequence[str] | None = None,
) -> list[str]:
    """Write one self-contained HTML file: verdict, status, advice, estimates, diagnostics, and how to repeat it.

    Args:
        path: The file to write. An earlier one survives a failed write.
        fit: A fit; or the result of `ad.compare`, which takes no diagnostics.
        title: By default the model's name.
        note: A sentence to stand beside the verdict, as in "The data are simulated."
        text: Shown as it is, such as a paper's own table.
        profiles, bootstrap, posterior, retrospective, jitter: Results of the fit's methods.
        hindcast: A retrospective by masking; by default `retrospective`, if that can predict.
        projections: A fit, posterior or bootstrap for each future catch.
        forecast, reference_points, mse: Results of the fit's methods of those names.
        one_step: Whether residuals are one step ahead.
        files: The inputs, as paths or as SHA-256 checksums by name.
        command: What was typed.

    Returns:
        A message for each part that could not be made. The report has the same message in that part's place.

    >>> ad.write_report("schaefer.html", fit, note="The data are made up.")
    []
    """
    if isinstance(fit, Comparison):
        given = (
            bootstrap,
            posterior,
            retrospective,
            jitter,
            hindcast,
            projections,
            forecast,
            reference_points,
            mse,
        )
        if profiles or one_step or any(each is not None for each in given):
            raise AdmbpyError(
                "The report of a comparison takes no diagnostics. Write a report of one run for those."
            )
        return _write_comparison(path, fit, title, note, text, _checksums(files, path), command)
    results = fit_record(fit, "`write_report(path, fit)`").results
    if projections is not None and not isinstance(projections, Mapping):
        projections = {"projection": projections}
    scenarios = outlook.scenarios(projections) if projections else {}
    if hindcast is None and retrospective is not None and can_hindcast(retrospective):
        hindcast = retrospective
    advised = [
        Diagnostic(kind, result)
        for kind, result in (("forecast", forecast), ("mse", mse))
        if result is not None
    ]
    others = {
        "bootstrap": bootstrap,
        "posterior": posterior,
        "retrospective": retrospective,
        "hindcast": hindcast,
        "jitter": jitter,
    }
    diagnostics = [
        Diagnostic("profile", each) for each in (profiles if isinstance(profiles, Sequence) else [profiles])
    ]
    diagnostics += [Diagnostic(kind, result) for kind, result in others.items() if result is not None]
    checksums = _checksums(files, path)

    page = Page()
    with page.section("Status"):
        estimates.add_status(page, results)
        pictures.add_series(page, fit, main=True)
    with page.section("Advice"):
        if forecast is not None:
            advice.add_forecast(page, forecast)
        if reference_points is not None:
            advice.add_reference_points(page, reference_points)
        if mse is not None:
            advice.add_evaluation(page, mse)
    with page.section("Projections"):
        pictures.add_projections(page, fit, projections)
    with page.section("Estimates"):
        estimates.add_estimates(page, results, text)
    with page.section("Estimated series"):
        pictures.add_series(page, fit, main=False)
    with page.section("Fit to the data"):
        pictures.add_data(page, fit, one_step)
    with page.section("Diagnostics"):
        if not diagnostics:
            page.paragraph("No profile, bootstrap, posterior, retrospective, hindcast or jitter was run.")
        for diagnostic in diagnostics:
            with page.attempt(f"Part of “{diagnostic.title}”"):
                diagnostic.add(page, fit)
    with page.section("Full tables"):
        estimates.add_full_tables(page, results)
    with page.section("To repeat this"):
        made = {"Fit": fit} | {each.title: each.result for each in (*advised, *diagnostics)}
        made |= {
            f"Projection ({outlook.catch_words(k)})": s.result
            for k, s in scenarios.items()
            if s.kind != "fit"
        }
        rows = [[words, _written(about(result).settings)] for words, result in made.items()]
        _add_record(page, fit, [["Model", results.model], *rows], checksums, command)

    distinct = [
        each for each in (*advised, *diagnostics) if each.kind != "hindcast" or hindcast is not retrospective
    ]
    problems = [f"{each.title}: {message}" for each in distinct for message in each.problems(fit)]
    problems += [
        f"Projection ({outlook.catch_words(label)}): {message}"
        for label, source in scenarios.items()
        for message in source.result.problems
        if message not in fit.problems
    ]
    headline = display.headline(results.model, results.verdict)
    if problems:
        headline += f"; {len(problems)} problem{'s' * (len(problems) > 1)} in the diagnostics"
    problems = [*fit.problems, *dict.fromkeys(problems)]
    grade = "bad" if not fit.converged else "doubtful" if problems else "good"
    write_atomically(
        path, page.document(title or results.model, grade, headline, _facts(fit), problems, note)
    )
    return page.missing


def _write_comparison(
    path: PathLike,
    runs: Comparison,
    title: str | None,
    note: str | None,
    text: str | None,
    checksums: Mapping[str, str],
    command: str | Sequence[str] | None,
) -> list[str]:
    page, (base, *_) = Page(), runs.fits
    with page.section("Estimates"):
        comparison.add_table(page, runs)
        if text:
            page.preformatted(text)
    with page.section("Pictures"):
        comparison.add_pictures(page, runs)
    with page.section("To repeat this"):
        rows = [
            [label, f"{about(fit).model}: {_written(about(fit).settings)}"]
            for label, fit in runs.fits.items()
        ]
        _add_record(page, runs.fits[base], rows, checksums, command)
    grade = "bad" if not runs.converged else "doubtful" if runs.problems else "good"
    facts = f"The base run is “{base}”." + " Do not use the runs that did not converge." * (
        not runs.converged
    )
    document = page.document(
        title or "Comparison of runs", grade, headline_of(runs), facts, runs.problems, note
    )
    write_atomically(path, document)
    return page.missing


def _facts(fit: Fit) -> str:
    results = record_of(fit).results
    details = results.details
    words = "" if fit.converged else "Do not use these estimates or their intervals. "
    words += (
        f"Negative log-likelihood {fit.nll:.4f}, AIC {fit.aic:.2f}, "
        f"{fit_tables.parameter_count(results)}. "
        f"Largest gradient {details['max_gradient']:.1e} after {details['evaluations']:,} evaluations "
        f"on the {fit.engine} engine."
    )
    return words + (f" Random effects: {details['structure']}." if "structure" in details else "")


def _checksums(files: Sequence[PathLike] | Mapping[str, str], report: PathLike) -> dict[str, str]:
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    for file in paths:
        if os.path.exists(report) and os.path.exists(file) and os.path.samefile(file, report):
            raise DataError(f"The report would replace its own input {file}. Give it another name.")
    if isinstance(files, Mapping):
        return {str(name): str(checksum) for name, checksum in files.items()}
    found = {}
    for file in paths:
        try:
            with Path(file).open("rb") as content:
                found[str(file)] = hashlib.file_digest(content, "sha256").hexdigest()
        except OSError as error:
            raise DataError(f"Cannot read {file} for its checksum: {error.strerror}.") from None
    return found


def _add_record(
    page: Page,
    fit: Fit,
    settings: list[list[str]],
    checksums: Mapping[str, str],
    command: str | Sequence[str] | None,
) -> None:
    provenance = fit.provenance
    if command:
        page.preformatted(command if isinstance(command, str) else shlex.join(map(str, command)))
    rows = [
        *settings,
        ["Versions", ", ".join(f"{name} {version}" for name, version in provenance["versions"].items())],
        ["Written", datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")],
    ]
    page.table("Settings", (), rows, words=True)
    page.table("Input files", ("file", "SHA-256"), checksums.items(), words=True)
    with page.folded("Checksums of the data as the model received them"):
        page.table("Inputs", ("name", "checksum"), provenance["data"].items(), words=True)


def _written(settings: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items() if value not in (None, "None"))
