"""Chapter 6 of Bergh (1986): seabirds and guano."""

from collections.abc import Iterator

from admbpy import data
from admbpy.models import seabirds
from admbpy.models.published.comparison import Comparison
from admbpy.models.published.thesis_tables import THESIS, unavailable, unmatched

# By (r, M, T), from an independent implementation.
_OTHER_PERIODS = {(1.5, 0.1, 4): 14.0, (2.0, 0.05, 4): 18.25}
_OTHER_AMPLITUDES = {(2.0, 0.2, 3): 0.47}
_NOT_STEADY = {(1.0, 0.1, 3), (1.0, 0.2, 4)}
_AMPLITUDE_TOLERANCE = 0.035


def cycles() -> Iterator[Comparison]:
    """Tables 6.4 and 6.5."""
    reason = "The stated equation gives another value."
    for row in data.read("published/seabird_cycles.csv").itertuples():
        case, name = (row.r, row.M, row.T), f"seabirds, r {row.r:g}, M {row.M:g}, T {row.T}"
        period, amplitude = seabirds.cycle(*case)
        if not row.oscillates:
            name, ours = f"{name}: cycles (1 if so)", float(amplitude > _AMPLITUDE_TOLERANCE)
            if case in _NOT_STEADY:
                yield unmatched("6.4, 6.5", name, 0, ours, "Printed as steady, but it cycles.", 1, 0)
            else:
                yield Comparison(THESIS, "6.4, 6.5", name, 0, ours, 0)
            continue
        for what, theirs, ours, others, tolerance in (
            ("period", row.period_years, period, _OTHER_PERIODS, 0.8),
            ("amplitude", row.amplitude, amplitude, _OTHER_AMPLITUDES, _AMPLITUDE_TOLERANCE),
        ):
            if case in others:
                yield unmatched("6.4, 6.5", f"{name}: {what}", theirs, ours, reason, others[case], 0.01)
            else:
                yield Comparison(THESIS, "6.4, 6.5", f"{name}: {what}", theirs, ours, tolerance)


def guano() -> Iterator[Comparison]:
    """Table 6.1."""
    for row in data.read("published/guano_critical_levels.csv").itertuples():
        for probability, theirs in ((0.01, row.level_1pct), (0.05, row.level_5pct)):
            ours = seabirds.critical_level(probability, row.rank, 39)
            yield Comparison(
                THESIS, "6.1", f"guano: {probability:.0%} level of rank {row.rank}", theirs, ours, 0.004
            )
    reason = "Only 29 years of one island's guano were published."
    yield unavailable("6.2", "guano: spectral peaks", reason)
    yield unavailable("6.6", "guano: cohort correlations", reason)


CHECKS = {"thesis-seabirds": cycles, "thesis-guano": guano}
