"""The bundled assessments from Bergh (1986)."""

from admbpy.models.assessment import Assessment

ASSESSMENTS: dict[str, Assessment] = {}
