"""Reusable parts of stock models. All but the checks and the Leslie prior work on JAX arrays in a `procedure`."""

from admbpy.fisheries.age_structure import (
    AgeStructure,
    Population,
    add_recruits,
    excess_harvest,
    grow_older,
    limit_harvest,
)
from admbpy.fisheries.catch_at_age import (
    LogNormalAtAge,
    LogNormalOrZero,
    Proportions,
    cohort_of,
    numbers_at_age,
    share_caught,
)
from admbpy.fisheries.checks import consecutive, require, require_schedules, require_with
from admbpy.fisheries.demography import leslie_prior, leslie_rate
from admbpy.fisheries.growth import richards, von_bertalanffy
from admbpy.fisheries.indices import log_catchability, log_ratios, lognormal_sd, nll_without_constants
from admbpy.fisheries.lengths import WeightedComposition, length_given_age
from admbpy.fisheries.msy import (
    MaximumYield,
    age_structured_msy,
    fox,
    maximum_yield,
    pella_tomlinson,
    production_msy,
    production_shape,
)
from admbpy.fisheries.projection import hockey_stick, latest, project_biomass, run_years, take_catch
from admbpy.fisheries.recruitment import beverton_holt
from admbpy.fisheries.selectivity import dome, logistic
from admbpy.fisheries.yield_per_recruit import (
    AgeSchedule,
    f01_quota,
    log_deriso,
    per_recruit,
    reference_points,
)

__all__ = [
    "AgeSchedule",
    "AgeStructure",
    "LogNormalAtAge",
    "LogNormalOrZero",
    "MaximumYield",
    "Population",
    "Proportions",
    "WeightedComposition",
    "add_recruits",
    "age_structured_msy",
    "beverton_holt",
    "cohort_of",
    "consecutive",
    "dome",
    "excess_harvest",
    "f01_quota",
    "fox",
    "grow_older",
    "hockey_stick",
    "latest",
    "length_given_age",
    "leslie_prior",
    "leslie_rate",
    "limit_harvest",
    "log_catchability",
    "log_deriso",
    "log_ratios",
    "logistic",
    "lognormal_sd",
    "maximum_yield",
    "nll_without_constants",
    "numbers_at_age",
    "pella_tomlinson",
    "per_recruit",
    "production_msy",
    "production_shape",
    "project_biomass",
    "reference_points",
    "require",
    "require_schedules",
    "require_with",
    "richards",
    "run_years",
    "share_caught",
    "take_catch",
    "von_bertalanffy",
]
