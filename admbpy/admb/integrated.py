"""`-random NAME`: a template's parameters made into random effects, and the checks that this calls for."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from admbpy.admb.tpl.session import Session
from admbpy.core.errors import AdmbpyWarning, ModelError, suggest
from admbpy.search.phases import Minimisation

_NEAR, _FAR = 1e3, 1e4
"""Factors by which a standard deviation is shrunk, so that the data no longer matter beside the penalty."""
_MOST_IN_ARRAY = 5
"""Longer arrays are not searched for a standard deviation."""


class Integrated:
    """Making one changes the session, so that the parameters `names` are random effects, uncentred and unbounded."""

    def __init__(self, session: Session, names: Sequence[str]) -> None:
        self._bounds: dict[str, tuple[float, float]] = {}
        known = list(dict.fromkeys(each.label.partition("[")[0] for each in session.parameters if each.cells))
        for name in dict.fromkeys(names):
            if name not in known:
                raise ModelError(
                    f"`{name}` cannot be made random: it is not a parameter.{suggest(name, known)}"
                )
            members = [each for each in session.parameters if each.label.partition("[")[0] == name]
            estimated = [each for each in members if each.phase > 0 and each.cells]
            if not estimated:
                raise ModelError(
                    f"`{name}` cannot be made random: its phase is negative, so it is not estimated."
                )
            if any(each.dev for each in members):
                _warn(f"As a random effect, the dev vector `{name}` is not made to sum to zero.")
            self._bounds[name] = min(e.lower for e in estimated), max(e.upper for e in estimated)
            for each in members:
                each.lower, each.upper, each.dev = -math.inf, math.inf, False
            session.make_random(members)
        self._checked = not names

    def check_bounds(self, effects: Mapping[str, np.ndarray]) -> None:
        for name, (lower, upper) in self._bounds.items():
            if ((effects[name] < lower) | (effects[name] > upper)).any():
                _warn(
                    f"`{name}` has left its bounds ({lower:g}, {upper:g}), which a random effect does not have."
                )

    @np.errstate(all="ignore")
    def check_penalty(self, task: Minimisation, x: np.ndarray, u: np.ndarray) -> None:
        """Warns if a parameter scales the effects' penalty, and the penalty is not a density.

        As the standard deviation in a density shrinks, the marginal objective tends to that without the effects.
        If the penalty lacks n log(sd), it rises by just that much.
        """
        if self._checked or not task.integrated.any():
            return
        self._checked, parameters = True, task.problem.parameters
        apart = u + 0.1 * np.cos(np.arange(len(u))) * task.integrated
        here = task.backend.outputs(x, apart).components.sum()
        spans = [span for span in parameters.spans.values() if span.stop - span.start <= _MOST_IN_ARRAY]
        for i in (i for span in spans for i in range(span.start, span.stop) if task.surface.free[i]):
            for points in _shrunk(x, i):
                near, far = (task.backend.outputs(each, apart).components.sum() - here for each in points)
                # A variance or a precision multiplies the penalty by 10, and a standard deviation by 100.
                scales = near > 0 and any(abs(far / near / ratio - 1) < 0.1 for ratio in (10, 100))
                if scales and _lacks_term(task, [x, *points], u):
                    name = parameters.name(i)
                    _warn(
                        f"The penalty on {' or '.join(f'`{each}`' for each in self._bounds)} seems to lack its "
                        f"normalising term in `{name}`, such as n*log(sd) for n effects. If so, the estimate of "
                        f"`{name}` is wrong: add the term to the objective. A prior on `{name}` can also cause this "
                        "warning."
                    )
                    break


def _shrunk(x: np.ndarray, i: int) -> list[list[np.ndarray]]:
    """Pairs of points, for a parameter that may be a scale, its inverse, or the logarithm of either."""
    factors = np.array([_NEAR, _FAR])
    pairs = (x[i] / factors, x[i] * factors, x[i] - np.log(factors), x[i] + np.log(factors))
    return [[np.where(np.arange(len(x)) == i, value, x) for value in pair] for pair in pairs]


def _lacks_term(task: Minimisation, points: list[np.ndarray], u: np.ndarray) -> bool:
    """`points` are the present one, and two at which the effects are held ever more tightly."""
    ends = [task.surface.at(x, u) for x in points]
    marginal = ends[2].value - ends[1].value
    now, near, far = (task.backend.outputs(end.x, end.u).components.sum() for end in ends)
    # The rise in half the log determinant. The misfit of data rises far more, as their own error shrinks.
    narrowing = marginal - (far - near)
    # A parameter that multiplies standardised effects narrows them too, but improves the fit as it does so.
    return bool(near > now and narrowing > 1 and 0.05 * narrowing < abs(marginal) < 20 * narrowing)


def _warn(message: str) -> None:
    warnings.warn(message, AdmbpyWarning, stacklevel=4)
