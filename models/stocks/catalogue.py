"""The bundled assessments by name. Importing this loads neither JAX nor pandas."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal


@dataclass(frozen=True)
class Assessment:
    """A model with its data. Nothing heavy is imported until `build` is called."""

    title: str
    build: Callable[[], Any]
    """Returns the model on its bundled data."""
    data: Literal["real", "simulated", "stand-in"] = "real"
    """Anything but "real" must be shown beside the results."""
    table: Callable[[Any], str] | None = None
    """Turns the fit into the source's own table."""


def _lazy(target: str, *arguments: Any) -> Callable[..., Any]:
    """The function `"module:name"` of this package, with its first arguments. It is imported when called."""
    module, name = target.split(":")
    return lambda *more: getattr(import_module(f"admbpy.models.stocks.{module}"), name)(*arguments, *more)


def _kingklip_aspm(stock: str, where: str) -> Assessment:
    title = f"Kingklip, {where}: age-structured production model"
    return Assessment(title, _lazy("kingklip:aspm", stock), table=_lazy("kingklip_tables:aspm_text", stock))


ASSESSMENTS: dict[str, Assessment] = {
    "kingklip-ry": Assessment(
        "Kingklip, South coast: replacement yield",
        _lazy("kingklip:replacement_yield"),
        table=_lazy("kingklip_tables:replacement_yield_text"),
    ),
    "kingklip-aspm": _kingklip_aspm("combined", "both coasts"),
    "kingklip-aspm-west": _kingklip_aspm("west", "West coast"),
    "kingklip-aspm-south": _kingklip_aspm("south", "South coast"),
    "kingklip-aspm-recruitment": Assessment(
        "Kingklip, both coasts: age-structured production with random recruitment",
        _lazy("kingklip:stochastic_aspm"),
    ),
    "kingklip-aspm-lengths": Assessment(
        "Kingklip catches with simulated indices and lengths: estimated dome selectivities",
        _lazy("simulated:kingklip_lengths"),
        "simulated",
    ),
    "hake-schaefer": Assessment(
        "Hake: state-space Schaefer model", _lazy("hake_production:surplus_production", "schaefer")
    ),
    "hake-fox": Assessment("Hake: state-space Fox model", _lazy("hake_production:surplus_production", "fox")),
    "carpenter-schaefer": Assessment(
        "A stock like carpenter: state-space Schaefer model with the published priors",
        _lazy("simulated:carpenter_model"),
        "simulated",
    ),
    "survey-calibration": Assessment(
        "Survey biomass to spawner biomass: slopes and thresholds",
        _lazy("simulated:calibration"),
        "simulated",
        _lazy("simulated:calibration_text"),
    ),
    "anchovy-caa": Assessment("Anchovy: catch at age with effort", _lazy("thesis_stocks:anchovy")),
    "hake-caa": Assessment(
        "Hake: catch at age with effort and moving selectivity", _lazy("thesis_stocks:hake")
    ),
    "hake-caa-adjusted": Assessment(
        "Hake: catch at age without ages 0 to 2", _lazy("thesis_stocks:hake", True)
    ),
    "hake-caa-no-effort": Assessment(
        "Hake: catch at age without effort, which is poorly determined",
        _lazy("thesis_stocks:hake_without_effort"),
    ),
    "hake-ricker": Assessment(
        "Hake: Ricker curve with errors in variables, MSY and the f0.1 quota",
        _lazy("thesis_stocks:hake_recruitment"),
    ),
    "pilchard-caa": Assessment(
        "Pilchard: catch at age with a guano index and stand-in masses, which is poorly determined",
        _lazy("thesis_stocks:pilchard"),
        data="stand-in",
    ),
    "simulated-caa": Assessment(
        "Simulated anchovy-like stock without noise: catch at age",
        _lazy("thesis_stocks:simulated"),
        data="simulated",
    ),
    "simulated-state-space": Assessment(
        "Simulated stock: state-space age structure", _lazy("simulated:state_space_age"), data="simulated"
    ),
    "simulated-separable": Assessment(
        "Simulated anchovy-like stock: separable least squares",
        _lazy("thesis_stocks:simulated_separable"),
        data="simulated",
    ),
}
