"""South African kingklip, as assessed by Brandão and Butterworth in 2008."""

from admbpy import data
from admbpy.models.replacement_yield import ReplacementYield


def replacement_yield() -> ReplacementYield:
    """The South coast, with the data and priors of February 2008."""
    catch = data.read("kingklip/south_catch_2008a.csv").set_index("year")["catch_t"]
    surveys = data.read("kingklip/south_survey_2008a.csv").pivot(index="year", columns="season")
    index, cv = (surveys[name][["spring", "autumn"]] for name in ("biomass_t", "cv"))
    return ReplacementYield(catch=catch, index=index, cv=cv, log_B0_range=(2.0, 20.0), max_RY=1e5)
