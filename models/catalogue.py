"""The bundled assessments by name. Importing this loads neither JAX nor pandas."""

from admbpy.models import catalogue_thesis
from admbpy.models.assessment import Assessment, lazy


def _kingklip_aspm(stock: str, where: str) -> Assessment:
    title = f"Kingklip, {where}: age-structured production model"
    return Assessment(title, lazy("kingklip:aspm", stock), table=lazy("kingklip_tables:aspm_text", stock))


ASSESSMENTS: dict[str, Assessment] = {
    "kingklip-ry": Assessment(
        "Kingklip, South coast: replacement yield",
        lazy("kingklip:replacement_yield"),
        table=lazy("kingklip_tables:replacement_yield_text"),
    ),
    "kingklip-aspm": _kingklip_aspm("combined", "both coasts"),
    "kingklip-aspm-west": _kingklip_aspm("west", "West coast"),
    "kingklip-aspm-south": _kingklip_aspm("south", "South coast"),
    "kingklip-aspm-recruitment": Assessment(
        "Kingklip, both coasts: age-structured production with random recruitment",
        lazy("kingklip:stochastic_aspm"),
    ),
    "kingklip-aspm-lengths": Assessment(
        "Kingklip catches with simulated indices and lengths: estimated dome selectivities",
        lazy("simulated:kingklip_lengths"),
        "simulated",
    ),
    "hake-schaefer": Assessment(
        "Hake: state-space Schaefer model", lazy("hake_production:surplus_production", "schaefer")
    ),
    "hake-fox": Assessment("Hake: state-space Fox model", lazy("hake_production:surplus_production", "fox")),
    "carpenter-schaefer": Assessment(
        "A stock like carpenter: state-space Schaefer model with the published priors",
        lazy("simulated:carpenter_model"),
        "simulated",
    ),
    "survey-calibration": Assessment(
        "Survey biomass to spawner biomass: slopes and thresholds",
        lazy("simulated:calibration"),
        "simulated",
        lazy("simulated:calibration_text"),
    ),
    **catalogue_thesis.ASSESSMENTS,
}
