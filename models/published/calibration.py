"""De Moor and Butterworth's conversions of survey biomass to spawner biomass."""

from collections.abc import Iterator
from dataclasses import replace

from admbpy import data
from admbpy.models.published.comparison import MISPRINT, SHOWN, Comparison, coverage, identity
from admbpy.models.stocks import simulated

SOURCE = "de Moor & Butterworth"
_UNPUBLISHED = "The survey and spawner series were never published."
_SWAPPED = {1984: 1990, 1990: 1984}
"""For anchovy at the posterior mode, the window whose printed slope gives each window's thresholds."""


def thresholds() -> Iterator[Comparison]:
    """Each cell of Tables 1 to 3 must be its slope times its survey biomass, to the rounding of both."""
    table = data.read("published/calibration.csv")
    slopes = table.groupby(["stock", "case", "first_year"])["m"].first()
    for row in table.itertuples():
        quantity = f"{row.stock}, {row.case}, from {row.first_year}: {row.survey_kt} kt"
        rounding = 0.005 * row.survey_kt + 0.5  # Slopes have two decimals, and thresholds none.
        slope, status, reason = row.m, SHOWN, f"{_UNPUBLISHED} Ours uses the printed slope."
        if (
            (row.stock, row.case) == ("anchovy", "mode")
            and row.first_year in _SWAPPED
            and row.survey_kt == 600
        ):
            slope, status = slopes[row.stock, row.case, _SWAPPED[row.first_year]], MISPRINT
            reason = "The printed slopes from 1984 and from 1990 appear swapped. Ours uses the other one."
        cell = identity(
            SOURCE, str(row.table), quantity, row.spawner_kt, slope * row.survey_kt, rounding, reason
        )
        yield replace(cell, status=status)


def recovery(stocks: int = 400) -> Iterator[Comparison]:
    """The interval for the slope in each of the paper's windows, on simulated series."""
    covered: dict[tuple[int, int], list[bool]] = {window: [] for window in simulated.CALIBRATION_WINDOWS}
    for seed in range(stocks):
        for row in simulated.calibration(seed).table(covered).itertuples():
            if row.survey == 150:
                covered[row.first_year, row.last_year].append(
                    row.lower <= simulated.CALIBRATION_SLOPE <= row.upper
                )
    for (first, _), hits in covered.items():
        yield coverage(SOURCE, "1-3", f"the slope from {first}", hits, _UNPUBLISHED)


CHECKS = {"calibration-thresholds": thresholds, "calibration-recovery": recovery}
