"""Where a projection collapses, and its standard errors stop meaning anything.

A model holds a collapsed stock at 0, or takes less than the catch asked for. The slope in the parameters is then
0 or nearly so, and the delta method would claim that the collapse is certain.
"""

from typing import Any

import numpy as np

from admbpy.core.quantities import Quantities
from admbpy.core.verdict import Check, Finding

PREFIX = "projected_"
"""Begins the name of every projected series."""
SHORTFALL = 1e-3
"""The share of a catch that must go untaken before the catch counts as not taken."""
COLLAPSE = "The projected stock collapses"
"""Begins the message about a collapse."""


def collapse(
    quantities: Quantities, estimates: np.ndarray, errors: np.ndarray, future_catch: Any
) -> tuple[np.ndarray, list[Finding]]:
    """Which elements are projected from a collapse onwards, and a finding that says so if there are any.

    A collapse is the first year in which `projected_catch` falls short of the model's `future_catch`, or in
    which an uncertain projected series becomes exactly 0.
    """
    beyond = np.zeros(len(estimates), bool)
    series = {name: quantities.span(name) for name in quantities.names if name.startswith(PREFIX)}
    if future_catch is None or not series:
        return beyond, []

    # Years are counted back from the end, where a series of catches and one of states both stop.
    years_left, when = 0, ""
    for name, span in series.items():
        quantity = quantities[name]
        if not quantity.shape or not quantity.size:
            continue
        value, error = (each[span].reshape(quantity.shape[0], -1).sum(axis=1) for each in (estimates, errors))
        if name == f"{PREFIX}catch" and np.shape(future_catch)[:1] == value.shape:
            gone = value < (1 - SHORTFALL) * np.reshape(future_catch, (len(value), -1)).sum(axis=1)
            words = "the catch of {} cannot be taken"
        else:
            gone = np.logical_and.accumulate(((value == 0) & (error == 0))[::-1])[::-1] & (error > 0).any()
            words = f"`{name}` is 0 from {{}}"
        left = len(value) - int(np.argmax(gone)) if gone.any() else 0
        if left > years_left or (left == years_left > 0 and name == f"{PREFIX}catch"):
            years_left, when = left, words.format(quantity.axis_labels(0)[-left])
    if not years_left:
        return beyond, []
    for name, span in series.items():
        beyond[span].reshape(quantities[name].shape or 1)[-years_left:] = True
    message = (
        f"{COLLAPSE} at the estimates: {when}. From there on, standard errors cannot describe the projection, "
        "so it has none. For intervals and risks use `fit.sample()`, which keeps the runs that collapse."
    )
    return beyond, [Finding(Check.REPORT, message)]
