"""The methods of `Fit` that sample its posterior."""

from admbpy.api.estimates import Estimates


class SamplingMethods(Estimates):
    pass
