"""The options of a forecast, and the paths that they lead to from one set of draws."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from admbpy.advice.chance import Noise, Recruitment
from admbpy.advice.stock import Populations
from admbpy.core.errors import AdmbpyError

Rule = Callable[[float], float]
"""From a biomass to an F."""

KINDS = ("catch", "F", "multiplier")
SERIES = ("biomass", "F", "catch", "recruits")


class Option(NamedTuple):
    kind: str
    """One of `KINDS`, or "rule"."""
    value: Any
    """A number for each year, or the rule."""


def options_of(given: Mapping[str, Any], years: int) -> dict[str, Option]:
    """By label. Each kind is given as one value, a list of them or a dict by label."""
    options = {}
    for kind, values in given.items():
        if values is None:
            continue
        if not isinstance(values, Mapping):
            listed = [values] if callable(values) or np.ndim(values) == 0 else list(values)
            values = {label_of(kind, value, k): value for k, value in enumerate(listed, 1)}
        for label, value in values.items():
            if label in options:
                raise AdmbpyError(f"Two options are called {label!r}.")
            options[str(label)] = Option(kind, _checked(kind, value, years))
    if not options:
        raise AdmbpyError("A forecast needs options. Give `catch`, `F`, `multiplier` or `rule`.")
    return options


def intermediate_of(given: Mapping[str, float] | None) -> list[Option]:
    if given is None:
        return []
    if not isinstance(given, Mapping) or len(given) != 1 or next(iter(given)) not in KINDS:
        raise AdmbpyError(
            '`intermediate` is one of `{"catch": 40000}`, `{"F": 0.3}` and `{"multiplier": 1}`.'
        )
    return [Option(kind, _checked(kind, value, 1)) for kind, value in given.items()]


def label_of(kind: str, value: Any, number: int) -> str:
    if isinstance(value, Real):
        return f"F × {value:.6g}" if kind == "multiplier" else f"{kind} {value:.10g}"
    name = getattr(value, "__name__", "<")
    return f"{kind} {number}" if name.startswith("<") else name


def _checked(kind: str, value: Any, years: int) -> Any:
    if kind == "rule":
        if not callable(value):
            raise AdmbpyError("A `rule` is a function from the biomass to an F.")
        return value
    array = np.asarray(value)
    if (
        array.dtype.kind not in "if"
        or array.shape not in ((), (years,))
        or not (np.isfinite(array) & (array >= 0)).all()
    ):
        raise AdmbpyError(
            f"A `{kind}` is a number, 0 or more, or one for each of the {years} years, not {value!r:.60}."
        )
    return np.broadcast_to(array, years).astype(float)


def path(
    populations: Populations, plan: list[tuple[Option, int]], noise: Noise, recruitment: Recruitment
) -> dict[str, np.ndarray]:
    """Each of `SERIES` and the catch "asked" for, as (rows, years). `plan` has each year's option and its place in it.

    The biomass and the recruits have one year more.
    """
    populations.restart()
    years, asked = [], []
    for (option, k), z, uniform in zip(plan, *noise, strict=True):
        if option.kind == "rule":
            target = _applied(option.value, populations.now().biomass)
        else:
            target = option.value[k] * (
                populations.start["F"] if option.kind == "multiplier" else np.ones(len(populations))
            )
        years.append(populations.fish(target, option.kind == "catch", z, recruitment.draw(uniform)))
        asked.append(target if option.kind == "catch" else years[-1].catch)
    after = populations.now()
    found = {name: [getattr(year, name) for year in years] for name in SERIES}
    found |= {
        "asked": asked,
        "biomass": [*found["biomass"], after.biomass],
        "recruits": [*found["recruits"], after.recruits],
    }
    return {name: np.stack(values, axis=1) for name, values in found.items()}


def _applied(rule: Rule, biomass: np.ndarray) -> np.ndarray:
    F = np.array([rule(each) for each in biomass.tolist()], float)
    if (bad := ~(np.isfinite(F) & (F >= 0)) & np.isfinite(biomass)).any():
        raise AdmbpyError(
            f"A rule gave an F of {F[bad][0]} at a biomass of {biomass[bad][0]:.6g}. It must be 0 or more."
        )
    return F
