"""Reusable parts of stock models. All but the Leslie prior work on JAX arrays inside a `procedure`."""

from admbpy.fisheries.age_structure import AgeStructure, Population
from admbpy.fisheries.demography import leslie_prior, leslie_rate
from admbpy.fisheries.growth import richards, von_bertalanffy
from admbpy.fisheries.indices import log_catchability, log_ratios, lognormal_sd, nll_without_constants
from admbpy.fisheries.lengths import WeightedComposition, length_given_age
from admbpy.fisheries.msy import age_structured_msy, fox, pella_tomlinson, production_msy
from admbpy.fisheries.projection import project_biomass
from admbpy.fisheries.recruitment import beverton_holt
from admbpy.fisheries.selectivity import dome, logistic

__all__ = [
    "AgeStructure",
    "Population",
    "WeightedComposition",
    "age_structured_msy",
    "beverton_holt",
    "dome",
    "fox",
    "length_given_age",
    "leslie_prior",
    "leslie_rate",
    "log_catchability",
    "log_ratios",
    "logistic",
    "lognormal_sd",
    "nll_without_constants",
    "pella_tomlinson",
    "production_msy",
    "project_biomass",
    "richards",
    "von_bertalanffy",
]
