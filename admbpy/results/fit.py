"""`Fit`, assembled from its parts."""

from admbpy.results.fit_diagnostics import DiagnosticMethods
from admbpy.results.fit_sampling import SamplingMethods
from admbpy.results.fit_sweeps import SweepMethods


class Fit(DiagnosticMethods, SweepMethods, SamplingMethods):
    """A fitted model. It never changes.

    Values come back as a float, or as a read-only array in the declared shape; `summary(name)` has the labels.
    """
