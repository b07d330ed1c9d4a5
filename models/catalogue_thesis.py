"""The bundled assessments from Bergh (1986)."""

from admbpy.models.assessment import Assessment, lazy

ASSESSMENTS: dict[str, Assessment] = {
    "anchovy-caa": Assessment("Anchovy: catch at age with effort", lazy("thesis_stocks:anchovy")),
    "hake-caa": Assessment(
        "Hake: catch at age with effort and moving selectivity", lazy("thesis_stocks:hake")
    ),
    "hake-caa-adjusted": Assessment(
        "Hake: catch at age without ages 0 to 2", lazy("thesis_stocks:hake", True)
    ),
    "hake-caa-no-effort": Assessment(
        "Hake: catch at age without effort, which is poorly determined",
        lazy("thesis_stocks:hake_without_effort"),
    ),
    "hake-ricker": Assessment(
        "Hake: Ricker curve with errors in variables, MSY and the f0.1 quota",
        lazy("thesis_stocks:hake_recruitment"),
    ),
    "pilchard-caa": Assessment(
        "Pilchard: catch at age with a guano index and stand-in masses, which is poorly determined",
        lazy("thesis_stocks:pilchard"),
        data="stand-in",
    ),
    "simulated-caa": Assessment(
        "Simulated anchovy-like stock without noise: catch at age",
        lazy("thesis_stocks:simulated"),
        data="simulated",
    ),
    "simulated-separable": Assessment(
        "Simulated anchovy-like stock: separable least squares",
        lazy("thesis_stocks:simulated_separable"),
        data="simulated",
    ),
}
