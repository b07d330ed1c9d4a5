"""Management procedures tested in a closed loop."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from admbpy.advice import closed_loop
from admbpy.advice.closed_loop import ClosedLoop, Procedure
from admbpy.core.errors import AdmbpyError
from admbpy.core.quantities import Quantities, Quantity
from admbpy.core.verdict import Status
from admbpy.results.fit_record import FitRecord
from admbpy.results.forecast import checked_references, quadrants, series_quantity
from admbpy.results.sweeps.base import Sweep
from admbpy.results.uncertain import points_of
from admbpy.sweeps import rows
from admbpy.sweeps.engines import Chosen, PlainRoute, Route, accelerators
from admbpy.sweeps.job import Base, Job
from admbpy.sweeps.origin import Origin, whole_number

Procedures = Procedure | float | Sequence[Procedure | float] | Mapping[str, Procedure | float]

_LIMIT = 0.5
"""The share of Bmsy that serves as the limit if none is given."""
_OPERATING_MODELS = 1000
"""Runs beyond so many use the same draws of the parameters again, with random numbers of their own."""
_RUNS_A_TASK = 128
_BISECTIONS = 10


class Evaluation(Sweep):
    """Each run is one operating model, met by every procedure with the same random numbers. `Fit.mse` makes one.

    `values(name)` gives "biomass", "F", "catch" and "advice" as (runs, procedures, years).

    >>> procedures = {"none": 0, "steady": lambda data: data.catch[-3:].mean()}
    >>> test = stock.mse(procedures, n=20, years=5, limit=10_000, seed=1)
    >>> test.values("catch").shape, test.performance().mean_catch["none"].item()
    ((20, 2, 5), 0.0)
    """

    kind = "closed loop"

    def performance(self, years: Iterable[int] | None = None, limit: float | None = None) -> pd.DataFrame:
        """The usual statistics, with a row for each procedure.

        `risk` is the highest chance in any year that fishing leaves the biomass below the limit, and `ever_below`
        the chance that it does so at all. `catch_variation` is the mean change from one year to the next, as a share
        of the mean catch. `green` is the share of years with a biomass of at least Bmsy and an F of at most Fmsy.

        Args:
            years: The years of fishing to judge; by default all.
            limit: In place of the one that the evaluation was run with.
        """
        record, good = self._record, self.converged
        if not good.any():
            raise AdmbpyError(f"Every run failed. {next(iter(self.messages.values()), '')}")
        quantity = record.quantity("value", "catch")
        chosen = np.isin(quantity.axis_labels(1), quantity.axis_labels(1) if years is None else list(years))
        if not chosen.any():
            raise AdmbpyError(
                f"The loop ran from {quantity.axis_labels(1)[0]} to {quantity.axis_labels(1)[-1]}; `years` "
                "has none of those."
            )
        biomass, catch = self.values("biomass")[good], self.values("catch")[good][..., chosen]
        left, columns = biomass[..., 1:][..., chosen], dict[str, np.ndarray]()
        references = {
            n: self.values(n)[good, None, None] for n in ("Bmsy", "Fmsy") if n in record.section("value")
        }
        level = checked_references(limit=limit).get("limit", self._options["limit"])
        if level is not None or "Bmsy" in references:
            below = left < (_LIMIT * references["Bmsy"] if level is None else level)
            columns |= {"risk": below.mean(axis=0).max(axis=1), "ever_below": below.any(axis=2).mean(axis=0)}
        with np.errstate(all="ignore"):
            variation = np.nan_to_num(
                np.abs(np.diff(catch)).sum(axis=2) / catch[..., 1:].sum(axis=2), posinf=1.0
            )
        columns |= {"mean_catch": catch.mean(axis=(0, 2)), "catch_variation": np.median(variation, axis=0)}
        columns["final_biomass"] = np.median(left[..., -1], axis=0)
        if len(references) == 2:
            green = quadrants(biomass[..., :-1], self.values("F")[good], **references)["green"]
            columns["green"] = green[..., chosen].mean(axis=(0, 2))
        return pd.DataFrame(columns, pd.Index(quantity.axis_labels(0), name="procedure"))

    def _shown(self) -> pd.DataFrame:
        return self.performance() if self.converged.any() else pd.DataFrame()

    def _findings(self) -> list[str]:
        quantity, failed = (
            self._record.quantity("value", "catch"),
            np.nansum(self.values("failed_refits"), axis=0),
        )
        return [
            f"Under {name}, {count:,.0f} of {len(self) * quantity.shape[1]:,} refits did not converge, and "
            "the advice of the year before was kept."
            for name, count in zip(quantity.axis_labels(0), failed, strict=True)
            if count
        ]


def loop_of(
    fit: FitRecord,
    base: Base,
    years: int,
    assessment: Origin | None,
    implementation_sd: float,
    recruitment: Iterable[int] | None,
    uncertainty: Any,
    seed: int | None,
) -> ClosedLoop:
    """The arguments are those of `Fit.mse`."""
    if not (isinstance(implementation_sd, int | float) and 0 <= implementation_sd < np.inf):
        raise AdmbpyError(f"`implementation_sd` must be a number, 0 or more, not {implementation_sd!r}.")
    seed = base.seed(seed)
    origin, points = points_of(fit, uncertainty, _OPERATING_MODELS, np.random.default_rng(seed))
    return ClosedLoop(
        origin,
        assessment or origin,
        points,
        whole_number("years", years),
        recruitment,
        implementation_sd,
        seed,
    )


def job(base: Base, loop: ClosedLoop, given: Procedures, n: int, limit: float | None) -> Job:
    """The first run is made here, so that a mistake in a procedure comes with its own traceback."""
    procedures, n, running = _named(given), whole_number("n", n), base.running
    if running.keep is not None:
        raise AdmbpyError("A closed loop keeps all its series. Leave out `keep`.")
    first, errors = loop.run(procedures, range(1), PlainRoute())
    if errors:
        raise errors[0]
    labels, fitted = list(procedures), base.results.quantities
    quantities = Quantities(
        [
            *(
                series_quantity(
                    name, fitted, "procedure", labels, loop.first + np.arange(first[name].shape[2])
                )
                for name in closed_loop.SERIES
            ),
            Quantity("failed_refits", (len(labels),), ("procedure",), (np.array(labels),)),
            *map(Quantity, loop.stock.references),
        ]
    )
    base_row = rows.Block(rows.Columns({"value": quantities}), -1, 0)
    base.outcome.write_verdict(base_row, 0)

    def fill(block: rows.Block, route: Route) -> None:
        values, errors = loop.run(procedures, range(block.start, block.stop), route)
        for name, each in values.items():
            block.section("value", name)[:] = each.reshape(len(block), -1)
        undefined = ~np.isfinite(
            np.hstack([block.section("value", name) for name in ("biomass", "catch", *loop.stock.references)])
        ).all(axis=1)
        block.rows[:, rows.STATUS] = np.where(undefined, Status.NOT_FINITE, Status.CONVERGED)
        block.rows[list(errors), rows.STATUS] = Status.ERROR
        block.explain(dict.fromkeys(np.flatnonzero(undefined).tolist(), "The operating model is not finite."))
        block.explain(
            {row: f"{type(error).__name__}: {error} {error.__notes__[-1]}" for row, error in errors.items()}
        )

    notes = list(loop.points.problems)
    if loop.stock.random_walk and loop.recruitment is None:
        notes.append(
            "Future recruitment is a random walk, which wanders without limit. Give years to resample in `recruitment`."
        )
    options = {
        "procedures": {name: _digest(each) for name, each in procedures.items()},
        "years": loop.years,
        "operating models": loop.points.source,
        "assessment": loop.assessment.identity(),
        "implementation_sd": loop.implementation_sd,
        "recruitment": None if loop.recruitment is None else [int(year) for year in loop.recruitment],
        "limit": checked_references(limit=limit).get("limit"),
    }
    # What the procedures read besides their code, and the operating models, show in the first run.
    signature = [*first["advice"][0, :, :2].ravel().tolist(), *loop.points.x.mean(axis=0).tolist()]
    accelerated = running.engine == "auto" and bool(running.devices or accelerators())
    engine: Chosen = "xla" if accelerated or running.engine == "xla" else "tape"
    return Job(
        loop.origin,
        engine,
        n,
        loop.seed,
        base_row,
        fill,
        options,
        notes,
        signature,
        vectorised=True,
        least=_RUNS_A_TASK,
    )


def tune(
    evaluate: Callable[[float], Evaluation], between: tuple[float, float], risk: float
) -> tuple[float, Evaluation]:
    """By bisection, the value nearest the risky end whose risk is at most `risk`, and its evaluation."""

    def tried(value: float) -> tuple[float, Evaluation, float]:
        table = (found := evaluate(value)).performance()
        if "risk" not in table:
            raise AdmbpyError("The model reports no Bmsy, so tuning to a risk needs a `limit`.")
        return value, found, table["risk"].item()

    safe, risky = sorted(map(tried, between), key=lambda each: each[2])
    if not safe[2] <= risk < risky[2]:
        raise AdmbpyError(
            f"The risk is {safe[2]:.3g} at {safe[0]:g} and {risky[2]:.3g} at {risky[0]:g}. Choose "
            f"`between` so that {risk:g} lies between those."
        )
    for _ in range(_BISECTIONS):
        middle = tried((safe[0] + risky[0]) / 2)
        safe, risky = (middle, risky) if middle[2] <= risk else (safe, middle)
    return safe[:2]


def _named(given: Any) -> dict[str, Procedure]:
    """A number stands for that constant catch."""
    if not isinstance(given, Mapping):
        listed = list(given) if isinstance(given, Iterable) else [given]
        names = [getattr(each, "__name__", "<") if callable(each) else f"catch {each}" for each in listed]
        given = {
            f"procedure {k}" if name.startswith("<") or names.count(name) > 1 else name: each
            for k, (name, each) in enumerate(zip(names, listed, strict=True), 1)
        }
    if not given:
        raise AdmbpyError("There are no procedures to test.")
    return {
        str(name): each if callable(each) else lambda data, catch=each: catch for name, each in given.items()
    }


def _digest(procedure: Procedure) -> str:
    code = getattr(procedure, "__code__", None)
    if code is None:
        return type(procedure).__qualname__
    plain = [
        each
        for each in (*code.co_consts, *(procedure.__defaults__ or ()))
        if isinstance(each, int | float | str)
    ]
    return hashlib.sha256(repr((code.co_names, plain, code.co_code)).encode()).hexdigest()[:16]
