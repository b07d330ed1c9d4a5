"""The stocks of Bergh (1986), as models on the bundled data. Keywords replace any of their inputs."""

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy import data
from admbpy.fisheries import AgeSchedule
from admbpy.models.catch_at_age import CatchAtAge
from admbpy.models.separable import Separable
from admbpy.models.stock_recruit import StockRecruit

SIMULATED_M = 1.0


def anchovy(**changes: object) -> CatchAtAge:
    """1968 to 1983, with the settings of the first column of Table 5.10."""
    years, mass = _table("anchovy/catch_effort").loc[1968:], _table("anchovy/mass_at_age")
    inputs = {
        "proportions": _wide("anchovy/catch_at_age").loc[1968:],
        "sample_size": 2500,
        "catch": years.catch_kt,
        "catch_unit": "kt",
        "effort": years.effort_kdays,
        "effort_sd": 0.039**0.5,
        "M": 1.0,
        "mass_mid": mass.mass_mid_g,
        "mass_start": mass.mass_start_g,
        "maturity": 1.0 * (mass.index >= 1),
    }
    return CatchAtAge(**inputs | changes)


def hake(adjusted: bool = False, **changes: object) -> CatchAtAge:
    """1964 to 1984, as in Table 8.5. The `adjusted` proportions leave out ages 0 to 2 until the last year."""
    years = _table("hake/catch_effort")
    inputs = {
        "proportions": _wide("hake/catch_at_age_adjusted" if adjusted else "hake/catch_at_age"),
        "sample_size": 1000,
        "catch": years.catch_kt,
        "catch_unit": "kt",
        "effort": years.effort_kdays,
        "effort_sd": 0.1,
        "form": "logistic",
        "zeros": "drop",
        **_without_selectivity(hake_schedule()),
    }
    return CatchAtAge(**inputs | changes)


def hake_without_effort() -> CatchAtAge:
    """As in Table 8.3. It has no usable estimate."""
    return hake(effort=None)


def hake_schedule() -> AgeSchedule:
    """With flat selectivity. Masses at the start of a year were not printed: these are means of two ages."""
    mid = _table("hake/mass_at_age").mass_mid_g
    return AgeSchedule(
        0.3, np.ones(len(mid)), (mid + mid.shift(fill_value=0)) / 2, mid, 1.0 * (mid.index >= 4)
    )


def hake_recruitment(fit: ad.Fit | None = None, **changes: object) -> StockRecruit:
    """Ricker's curve through the estimates of a hake fit, with its last selectivity."""
    fit = fit or hake().fit()
    spawners, recruits = (fit.summary(name)["estimate"] for name in ("spawning_biomass", "recruits"))
    inputs = {
        "spawners": spawners,
        "recruits": recruits,
        "error_ratio": 0.5,
        "spawners_now": spawners.iloc[-1],
        **hake_schedule()._replace(selectivity=np.asarray(fit.estimate("selectivity")))._asdict(),
    }
    return StockRecruit(**inputs | changes)


def pilchard(**changes: object) -> CatchAtAge:
    """1950 to 1983, with guano as the index of recruits and stand-in masses. It is poorly determined."""
    inputs = {
        "proportions": _wide("pilchard/catch_at_age"),
        "sample_size": 1000,
        "catch": _table("pilchard/catch").catch_kt.loc[1950:1983],
        "catch_unit": "kt",
        "recruit_index": _table("pilchard/guano_index").guano_t,
        "recruit_sd": 0.3,
        "new_selectivity_in": 1964,
        "zeros": "drop",
        **_without_selectivity(pilchard_schedule()),
    }
    return CatchAtAge(**inputs | changes)


def pilchard_schedule() -> AgeSchedule:
    """With flat selectivity. The masses are stand-ins, as the real ones were never published."""
    mass = _table("pilchard/mass_at_age_standin")
    return AgeSchedule(0.5, np.ones(len(mass)), mass.mass_start_g, mass.mass_mid_g, 1.0 * (mass.index >= 2))


def simulated_truth(F_column: str = "F") -> tuple[pd.Series, pd.DataFrame, pd.DataFrame]:
    """F, numbers and catches in numbers of the simulated stock of chapter 4."""
    F, ages = _table("simulated_anchovy/years")[F_column], _table("simulated_anchovy/ages").index
    fishing = np.outer(F, 2.13 * (ages + 1) / (3 + ages + 1))
    Z = fishing + SIMULATED_M
    N = np.tile(100 * np.exp(-ages.to_numpy(float)), (len(F), 1))
    N[:, 0] = _table("simulated_anchovy/recruits_derived").recruits_billions
    for year in range(1, len(F)):
        N[year, 1:] = N[year - 1, :-1] * np.exp(-Z[year - 1, :-1])
    return F, pd.DataFrame(N, F.index, ages), pd.DataFrame(N * fishing * -np.expm1(-Z) / Z, F.index, ages)


def simulated(F_column: str = "F", **changes: object) -> CatchAtAge:
    """The simulated stock without noise, so that its fit is the truth. The settings are Table 4.13's."""
    F, _, caught = simulated_truth(F_column)
    inputs = {
        "proportions": caught.div(caught.sum(axis=1), axis=0),
        "sample_size": 500,
        "catch": caught.sum(axis=1),
        "catch_sd": 0.1,
        "effort": F,
        "effort_sd": 0.3,
        **_simulated_biology(),
    }
    return CatchAtAge(**inputs | changes)


def simulated_separable(**changes: object) -> Separable:
    """The simulated stock's catches with 10% noise, and its true last F and oldest selectivity."""
    F, _, caught = simulated_truth()
    inputs = {
        "caught": caught * np.random.default_rng(0).lognormal(0.0, 0.1, caught.shape),
        "last_F": F.iloc[-1] * 2.13 * 3 / 6,
        "reference_age": 2,
        "oldest_selectivity": (5 / 8) / (3 / 6),
        **_simulated_biology(),
    }
    return Separable(**inputs | changes)


def anchovy_key() -> dict[str, object]:
    """The arguments of `age_composition` for the catch of 1966."""
    rows = data.read("anchovy/age_length_key.csv")
    key = rows.pivot(index="length_cm", columns="age", values="proportion")
    lengths = anchovy_catch_1966().sum(axis=1)
    # From 8.25 cm up, each row of the printed catch matches the row of the key that is 0.5 cm longer.
    lengths.index = lengths.index + 0.5 * (lengths.index >= 8.25)
    return {
        "key": key,
        "aged": rows.groupby("length_cm").n_aged.first(),
        "lengths": lengths,
        "measured": 20_000,
    }


def anchovy_catch_1966() -> pd.DataFrame:
    """Millions of fish by length and age."""
    return _wide("anchovy/catch_1966_length_age")


def _simulated_biology() -> dict[str, object]:
    mass = _table("simulated_anchovy/ages").mass_g
    return {"M": SIMULATED_M, "mass_start": mass, "maturity": 1.0 * (mass.index >= 1)}


def _without_selectivity(schedule: AgeSchedule) -> dict[str, object]:
    return {name: value for name, value in schedule._asdict().items() if name != "selectivity"}


def _table(name: str) -> pd.DataFrame:
    table = data.read(f"{name}.csv")
    return table.set_index(table.columns[0])


def _wide(name: str) -> pd.DataFrame:
    table = data.read(f"{name}.csv")
    return table.pivot(index=table.columns[0], columns="age", values=table.columns[2])
