"""Hake in a surplus production model, on the catch and CPUE that Bergh (1986) tabulates."""

from admbpy import data
from admbpy.models.surplus_production import SurplusProduction


def surplus_production(curve: str = "schaefer") -> SurplusProduction:
    """Catches are in thousands of tonnes. The stock is taken to be unfished in 1964, the first year."""
    table = data.read("hake/catch_effort.csv").set_index("year")
    return SurplusProduction(
        catch=table["catch_kt"], index=table["cpue_t_per_day"].rename("cpue"), curve=curve, catch_unit="kt"
    )
