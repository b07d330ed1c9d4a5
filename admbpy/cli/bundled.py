"""The bundled models that take a user's own data, by their names on the command line."""

from typing import NamedTuple


class Bundled(NamedTuple):
    home: str
    """As "module:Class" in `admbpy.models`."""
    title: str
    needs: str


MODELS = {
    "surplus-production": Bundled(
        "surplus_production:SurplusProduction", "State-space surplus production", "catch and indices"
    ),
    "replacement-yield": Bundled(
        "replacement_yield:ReplacementYield", "Replacement yield", "catch and indices with CVs"
    ),
    "aspm": Bundled("aspm:ASPM", "Age-structured production model", "catch, indices and biology"),
    "aspm-recruitment": Bundled(
        "aspm_recruitment:StochasticASPM", "ASPM with random recruitment", "catch, indices and biology"
    ),
    "aspm-lengths": Bundled(
        "aspm_lengths:LengthASPM", "ASPM with estimated selectivity", "catch, indices, biology and lengths"
    ),
    "catch-at-age": Bundled("catch_at_age:CatchAtAge", "Catch at age", "catch and proportions at age"),
    "state-space-age": Bundled(
        "state_space_age:StateSpaceAge", "State-space age structure", "a folder of ICES files"
    ),
    "separable": Bundled("separable:Separable", "Separable least squares", "numbers caught at age"),
    "stock-recruit": Bundled("stock_recruit:StockRecruit", "Stock and recruitment", "spawners and recruits"),
    "calibration": Bundled("calibration:Calibration", "Survey to spawner biomass", "survey and spawners"),
}
