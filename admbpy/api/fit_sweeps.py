"""The methods of `Fit` that run many fits."""

from admbpy.api.estimates import Estimates


class SweepMethods(Estimates):
    pass
