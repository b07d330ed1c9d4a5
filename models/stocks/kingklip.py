"""South African kingklip, as assessed by Brandão and Butterworth in 2008."""

import pandas as pd

import admbpy as ad
from admbpy import data
from admbpy.models.aspm import ASPM
from admbpy.models.aspm_recruitment import StochasticASPM
from admbpy.models.replacement_yield import ReplacementYield

COASTS = {"west": ("west",), "south": ("south",), "combined": ("west", "south")}
FLEETS = ("trawl", "longline")


def replacement_yield() -> ReplacementYield:
    """The South coast, with the data and priors of February 2008."""
    catch = data.read("kingklip/south_catch_2008a.csv").set_index("year")["catch_t"]
    surveys = data.read("kingklip/south_survey_2008a.csv").pivot(index="year", columns="season")
    index, cv = (surveys[name][["spring", "autumn"]] for name in ("biomass_t", "cv"))
    return ReplacementYield(
        catch=catch, index=index, cv=cv, log_B0_range=(2.0, 20.0), max_RY=1e5, catch_unit="t"
    )


def aspm(stock: str = "combined") -> ASPM:
    """The "west", "south" or "combined" stock of November 2008."""
    return ASPM(**aspm_inputs(stock))


def stochastic_aspm(stock: str = "combined") -> StochasticASPM:
    """The same with random recruitment, which the paper did not try."""
    return StochasticASPM(**aspm_inputs(stock))


def aspm_inputs(stock: str = "combined") -> dict[str, object]:
    """The data of `aspm`, by keyword. Each season and gear is a series, as is each CPUE."""
    if stock not in COASTS:
        raise ad.DataError(f"The kingklip stocks are {', '.join(map(repr, COASTS))}, not {stock!r}.")
    catch, surveys, cpue = (_on_coasts(name, stock) for name in ("catch", "survey", "cpue"))
    surveys = surveys.assign(series=surveys["season"] + "_" + surveys["gear"], fleet="trawl")
    cpue = cpue.assign(series=cpue["fleet"] + "_" + cpue["coast"], timing="mid")
    rows = pd.concat([surveys.rename(columns={"biomass_t": "index"}), cpue.rename(columns={"cpue": "index"})])
    series = rows.drop_duplicates("series").set_index("series")
    biology = data.read("kingklip/biology.csv").set_index("parameter")[stock]
    return {
        "catch": catch.groupby(["year", "fleet"])["catch_t"].sum().unstack()[list(FLEETS)],
        **{
            name: rows.pivot(index="year", columns="series", values=name)[series.index]
            for name in ("index", "cv")
        },
        "index_fleet": series["fleet"],
        "timing": series["timing"].map({"start": 0.0, "mid": 0.5}),
        **biology[["M", "steepness", "maturity_age", "plus_age", "kappa", "t0", "weight_b"]],
        "linf": biology["linf_cm"],
        "weight_a": biology["weight_a_g"]
        / 1e6,  # In tonnes, like the catch, so recruits are numbers of fish.
        **{name: {fleet: biology[f"{name}_{fleet}"] for fleet in FLEETS} for name in ("a50", "delta")},
        "gamma": {"trawl": biology["gamma_trawl"], "longline": 0.0},
        "catch_unit": "t",
        "dome": "quotient",
        "msy_fleet": "trawl",
    }


def _on_coasts(name: str, stock: str) -> pd.DataFrame:
    table = data.read(f"kingklip/{name}.csv")
    return table[table["coast"].isin(COASTS[stock])]
