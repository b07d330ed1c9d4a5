"""The methods of `Fit` that profile it and give its residuals."""

from admbpy.api.estimates import Estimates


class DiagnosticMethods(Estimates):
    pass
