"""Chapter 6 of Bergh (1986): seabirds and guano."""

import math
from collections.abc import Iterator

from admbpy import data
from admbpy.models import seabirds
from admbpy.models.published.comparison import Comparison
from admbpy.models.published.thesis_tables import compared, unavailable

# By quantity, r, M and T, from an independent implementation.
_HELD = {("period", 1.5, 0.1, 4): "14.0", ("period", 2, 0.05, 4): "18.25", ("amplitude", 2, 0.2, 3): "0.47"}


def cycles() -> Iterator[Comparison]:
    """Tables 6.4 and 6.5, which give whole years and amplitudes to two decimals."""
    reason = "Ours follows the stated equation."
    for row in data.read("published/seabird_cycles.csv").itertuples():
        case, name = (row.r, row.M, row.T), f"seabirds, r {row.r:g}, M {row.M:g}, T {row.T}"
        period, amplitude = seabirds.cycle(*case)
        if not row.oscillates:
            yield compared("6.4, 6.5", f"{name}: cycles (1 if so)", 0, not math.isnan(period), 0, reason)
            continue
        for what, theirs, ours, rounding in (
            ("period", row.period_years, period, 0.5),
            ("amplitude", row.amplitude, amplitude, 0.005),
        ):
            yield compared("6.4, 6.5", f"{name}: {what}", theirs, ours, rounding, reason).held(
                _HELD.get((what, *case))
            )


def guano() -> Iterator[Comparison]:
    """Table 6.1, which has three decimals."""
    for row in data.read("published/guano_critical_levels.csv").itertuples():
        for probability, theirs in ((0.01, row.level_1pct), (0.05, row.level_5pct)):
            ours = seabirds.critical_level(probability, row.rank, 39)
            name = f"guano: {probability:.0%} level of rank {row.rank}"
            yield compared("6.1", name, theirs, ours, 0.0005, "Ours is from the exact distribution.")
    reason = "Only 29 years of one island's guano were published."
    yield unavailable("6.2", "guano: spectral peaks", reason)
    yield unavailable("6.6", "guano: cohort correlations", reason)


CHECKS = {"thesis-seabirds": cycles, "thesis-guano": guano}
