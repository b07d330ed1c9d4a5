"""`Fit`, assembled from its parts."""

from admbpy.api.fit_diagnostics import DiagnosticMethods
from admbpy.api.fit_sampling import SamplingMethods
from admbpy.api.fit_sweeps import SweepMethods


class Fit(DiagnosticMethods, SweepMethods, SamplingMethods):
    """A fitted model. It never changes.

    Values come back as a float, or as a read-only array in the declared shape; `summary(name)` has the labels.
    """
