"""The bundled assessments by name. Importing this loads neither JAX nor pandas."""

from admbpy.models import catalogue_thesis
from admbpy.models.assessment import Assessment, lazy

ASSESSMENTS: dict[str, Assessment] = {
    "kingklip-ry": Assessment(
        "Kingklip, South coast: replacement yield",
        lazy("kingklip:replacement_yield"),
        table=lazy("kingklip_tables:replacement_yield_text"),
    ),
    **catalogue_thesis.ASSESSMENTS,
}
