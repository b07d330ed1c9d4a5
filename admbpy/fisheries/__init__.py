"""Reusable parts of stock models. Each works on JAX arrays inside a `procedure`."""

from admbpy.fisheries.indices import log_catchability, log_ratios, lognormal_sd, nll_without_constants
from admbpy.fisheries.projection import project_biomass

__all__ = ["log_catchability", "log_ratios", "lognormal_sd", "nll_without_constants", "project_biomass"]
