"""Simulation studies: data from known values, refitted, with intervals and a bootstrap in each replicate."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from admbpy.core.errors import DataError
from admbpy.core.quantities import Quantity
from admbpy.core.verdict import Check
from admbpy.results.sweeps.base import Resampled
from admbpy.sweeps import rows, statistics
from admbpy.sweeps.dependence import has_gaps
from admbpy.sweeps.engines import Route, Starts
from admbpy.sweeps.job import Base, Job
from admbpy.sweeps.origin import Origin, ticked, whole_number
from admbpy.sweeps.outcome import Outcome
from admbpy.sweeps.refit import Refitter
from admbpy.sweeps.resampler import Resample, Resampler, Truth, resampler_at, streams
from admbpy.sweeps.sampler import Redraw
from admbpy.sweeps.statistics import relative

_NESTED = ("bootstrap_mean", "bootstrap_sd", "bootstrap_lower", "bootstrap_upper")
"""Sections, in the order of `statistics.Spread`."""


class Study(Resampled):
    """Estimates from simulated data, beside the truth. `Fit.simulation_study` makes one.

    >>> fit.simulation_study(3, seed=1).truth("MSY").shape
    (3,)
    """

    kind = "study"

    def truth(self, name: str) -> np.ndarray:
        """The true values, of shape (n, ...), of a quantity `name` that the true model has too."""
        return self._record.shaped("truth", name)

    def se(self, name: str, *, bootstrap: bool = False) -> np.ndarray:
        """Each replicate's standard error of `name`, from its Hessian or else from its own `bootstrap`."""
        return self._record.shaped("bootstrap_sd" if bootstrap else "se", name)

    def intervals(self, name: str, *, bootstrap: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's `(lower, upper)` ends for `name`, from its Hessian or else from its own `bootstrap`."""
        prefix = "bootstrap_" if bootstrap else ""
        return self._record.shaped(f"{prefix}lower", name), self._record.shaped(f"{prefix}upper", name)

    def summary(self, *names: str) -> pd.DataFrame:  # type: ignore[override]
        """The bias, CV and coverage of these quantities, or of all. `sd` is that of estimate less truth.

        An interval that could not be computed, as on a bound, counts as a miss.
        """
        return self._summary(names, self._columns)

    def _columns(self, name: str) -> dict[str, np.ndarray]:
        record = self._record
        values, known = record.used("value", name), name in record.section("truth")
        truth = record.used("truth", name) if known else np.full_like(values, np.nan)
        errors, mean, true_mean = values - truth, _mean(values), _mean(truth)
        sd = statistics.spread(errors if known else values, 0.95).sd
        columns = {
            "truth": true_mean,
            "mean": mean,
            "bias": _mean(errors),
            "relative_bias": relative(_mean(errors), true_mean),
            "sd": sd,
            "cv": relative(sd, mean),
            "rmse": np.sqrt(_mean(errors**2)),
        }
        for prefix in [prefix for prefix in ("", "bootstrap_") if name in record.section(f"{prefix}lower")]:
            if prefix:
                spreads = (record.used(f"bootstrap_{part}", name) for part in ("sd", "mean"))
                columns["bootstrap_cv"] = _mean(relative(*spreads))
            lower, upper = (record.used(prefix + end, name) for end in ("lower", "upper"))
            covered = (lower <= truth) & (truth <= upper)
            columns[f"{prefix}coverage"] = _mean(np.where(np.isnan(truth), np.nan, covered))
        return columns

    def _findings(self) -> list[str]:
        each = self._options["bootstrap"]
        if not each or not (failed := int(self._record.used("count", "bootstrap_failed").sum())):
            return []
        total = each * int(self.converged.sum())
        return [f"{failed:,} of the {total:,} nested bootstrap fits failed and are left out."]


def job(
    base: Base,
    n: int,
    seed: int | None,
    truth: Truth,
    simulate: Resample,
    redraw: Redraw,
    coverage: bool,
    level: float,
    bootstrap: int,
    resample: Resample,
) -> Job:
    """The arguments are those of `Fit.simulation_study`, with another fit or model as an `Origin`."""
    n, seed, bootstrap = whole_number("n", n), base.seed(seed), whole_number("bootstrap", bootstrap, 0)
    statistics.tails(level)
    estimates, kept, same_model = base.results.estimates, base.positions, not isinstance(truth, Origin)
    resampler = resampler_at(base.origin, estimates, truth, simulate, redraw, seed)
    true, dtypes = resampler.origin, _shared_data(base.origin, resampler)
    inner = None
    if bootstrap:
        fitted = base.origin.with_types(dtypes)
        inner = Resampler(fitted, estimates, resample, redraw if same_model else None, seed)
    origin, engine = base.on_engine(n * (1 + bootstrap), dtypes | (inner.dtypes if inner else {}))
    refitter = Refitter(origin, base.outcome, dtypes, truth is None and resampler.regular)
    coverage = coverage and origin.settings.hessian != "none"

    compared = [q for q in base.kept if q.name in true.quantities and _alike(q, true.quantities[q.name])]
    true_positions = true.quantities.positions(q.name for q in compared)
    sections: dict[str, list[Quantity]] = {"truth": compared}
    options = {**resampler.options, "level": level, "coverage": coverage, "bootstrap": bootstrap}
    notes, signature, prepare = [*resampler.notes, *refitter.notes], resampler.signature, [resampler.prepare]
    if coverage:
        sections |= dict.fromkeys(("se", "lower", "upper"), list(base.kept))
    else:
        prepare.append(refitter.prepare)
    if inner is not None:
        regular = truth is None and resampler.regular and inner.regular
        inner_refitter = Refitter(origin, base.outcome, dtypes | inner.dtypes, regular)
        sections |= {**dict.fromkeys(_NESTED, list(base.kept)), "count": [Quantity("bootstrap_failed")]}
        options["nested"], notes, signature = inner.options, notes + inner.notes, signature + inner.probe
        prepare += [inner.prepare, inner_refitter.prepare]
    else:
        inner_refitter = refitter

    def fitted_data(drawn: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """What the fitted model lacks stays missing, which lets a study compare survey designs."""
        data, own = (
            {name: drawn[name].astype(t, copy=False) for name, t in dtypes.items()},
            origin.declared.data,
        )
        gappy = [] if same_model else [name for name in data if has_gaps(own[name])]
        return data | {name: np.where(np.isnan(own[name]), np.nan, data[name]) for name in gappy}

    def fill(block: rows.Block, route: Route) -> None:
        drawn = resampler.draw(streams(block.start, block.stop), route)
        block.section("truth")[:] = true.elements(drawn.x, drawn.u, drawn.reports)[:, true_positions]
        x, u = (
            (drawn.x, drawn.u) if same_model else (np.tile(v, (len(block), 1)) for v in (origin.x, origin.u))
        )
        starts = Starts(fitted_data(drawn.data), x, np.where(origin.integrated, u, origin.u))
        if coverage:
            elements = _fit_with_intervals(block, refitter, starts, drawn.invalid, kept, level)
        else:
            refits = refitter.many(starts, drawn.invalid, route)
            refits.write(block, kept)
            elements = refits.elements
        if inner is not None:
            for row in np.flatnonzero(rows.is_converged(block.rows[:, rows.STATUS])).tolist():
                numbers = np.column_stack([np.full(bootstrap, block.start + row), 1 + np.arange(bootstrap)])
                outer = starts.data_of(row), elements[row]
                values, truths = _nested_fits(inner, inner_refitter, *outer, numbers, route)
                truths = None if truths is None else truths[:, kept]
                spread = statistics.bootstrap_spread(elements[row, kept], values[:, kept], truths, level)
                for section, each in zip(_NESTED, spread, strict=True):
                    block.section(section)[row] = each
                block.section("count")[row] = bootstrap - len(values)

    return Job(
        *(origin, engine, n, seed, base.row(**sections), fill),
        options=options,
        notes=list(dict.fromkeys(notes)),
        signature=signature,
        prepare=prepare,
        model_of=lambda k: origin.declared.model.replace(**fitted_data(resampler.data_of(k, engine))),
        vectorised=refitter.batched and not coverage and not bootstrap,
        serial=bool(inner_refitter.varied.baked),
    )


def _fit_with_intervals(
    block: rows.Block,
    refitter: Refitter,
    starts: Starts,
    invalid: Mapping[int, str],
    kept: np.ndarray,
    level: float,
) -> np.ndarray:
    """Fit each replicate in full and write its row. Returns all the elements of each."""
    elements = np.full((len(block), refitter.origin.quantities.size), np.nan)
    for row, (x, u) in enumerate(zip(refitter.inside(starts.x), starts.u, strict=True)):
        if row in invalid:
            outcome = Outcome.failed(Check.INVALID_DATA, invalid[row])
        else:
            outcome = refitter.one(starts.data_of(row), x, u)
        outcome.write(block, row)
        if (results := outcome.results) is not None:
            elements[row] = results.estimates
            block.section("lower")[row], block.section("upper")[row] = results.intervals(kept, level)
    return elements


def _nested_fits(
    resampler: Resampler,
    refitter: Refitter,
    data: Mapping[str, np.ndarray],
    elements: np.ndarray,
    numbers: np.ndarray,
    route: Route,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Bootstrap one replicate's fit: the elements of the refits that converged, and their truths if those vary."""
    outer = resampler.origin.with_data(data).at(*resampler.origin.vectors(elements))
    drawn = resampler.draw(numbers, route, (outer, elements))
    whole = {name: np.broadcast_to(each, (len(numbers), *each.shape)) for name, each in data.items()}
    types = refitter.origin.declared.data
    whole = {name: each.astype(types[name].dtype, copy=False) for name, each in (whole | drawn.data).items()}
    refits = refitter.many(Starts(whole, drawn.x, drawn.u), drawn.invalid, route)
    used = rows.is_converged(refits.facts[:, 0])
    truths = outer.elements(drawn.x, drawn.u, drawn.reports)[used] if resampler.processes else None
    return refits.elements[used], truths


def _shared_data(fitted: Origin, resampler: Resampler) -> dict[str, np.dtype]:
    """The type of each simulated input that the fitted model has."""
    problem, true, drawn = fitted.declared, resampler.origin, resampler.dtypes
    lacking = [name for name in fitted.program.observed if name not in (*true.program.observed, *drawn)]
    names = [name for name in drawn if isinstance(problem.data.get(name), np.ndarray)]
    if lacking or not names:
        raise DataError(
            f"{true.problem.name} simulates {ticked(drawn)}, but {problem.name} is fitted to "
            f"{ticked(lacking) or 'other data'}. The two models must give the data the same names."
        )
    for name in names:
        ours, theirs = problem.data_quantity(name), true.declared.data_quantity(name)
        if not _alike(ours, theirs):
            raise DataError(
                f"`{name}` has shape {theirs.shape} in the true model and {ours.shape} in the fitted "
                "one. They must agree in shape and in labels."
            )
    return {name: np.result_type(drawn[name], problem.data[name].dtype) for name in names}


def _alike(a: Quantity, b: Quantity) -> bool:
    """In shape, and in labels where both have them."""
    pairs = zip(a.labels, b.labels, strict=False)
    return a.shape == b.shape and all(p is None or q is None or np.array_equal(p, q) for p, q in pairs)


def _mean(values: np.ndarray) -> np.ndarray:
    return statistics.spread(values, 0.95).mean
