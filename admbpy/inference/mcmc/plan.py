"""The settings of a run of chains, checked once."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, Literal

from admbpy.core.backend import Engine
from admbpy.core.errors import AdmbpyError

_WARMUP_DRAWS = 1000
_SMALL = 10


@dataclass(frozen=True)
class Plan:
    """`Fit.sample` describes the public settings. None asks for a default, which `completed` fills in."""

    chains: int = 4
    seed: int = 0
    method: Literal["nuts", "metropolis"] = "nuts"
    random_effects: Literal["sample", "integrate"] = "sample"
    warmup: int | None = None
    """In steps, rounded up to a multiple of `thin`. With 0 nothing is adapted."""
    thin: int | None = None
    target_acceptance: float | None = None
    max_depth: int = 10
    keep_warmup: bool = False
    step_size: float | None = None
    """The first step size, in standard deviations of the preconditioner."""
    adapt_step: bool = True
    adapt_metric: bool = True
    effects_at_mode: bool = False
    """Whether effects that are integrated out are recorded at their mode, and not drawn around it."""
    engine: Engine = "auto"
    """What computes the density; by default the fit's own."""

    def __post_init__(self) -> None:
        for name, known in (
            ("method", ("nuts", "metropolis")),
            ("random_effects", ("sample", "integrate")),
            ("engine", ("auto", "tape", "xla")),
        ):
            if (value := getattr(self, name)) not in known:
                raise AdmbpyError(f"`{name}` must be {' or '.join(map(repr, known))}, not {value!r}.")
        for name, least in (("chains", 1), ("seed", 0), ("warmup", 0), ("thin", 1), ("max_depth", 1)):
            if (value := getattr(self, name)) is not None or name not in ("warmup", "thin"):
                object.__setattr__(self, name, whole_number(name, value, least))
        if self.max_depth > 20:
            raise AdmbpyError(f"`max_depth` counts doublings and can be at most 20, not {self.max_depth}.")
        for name, most in (("target_acceptance", 1), ("step_size", float("inf"))):
            if (value := getattr(self, name)) is not None:
                if not (isinstance(value, numbers.Real) and 0 < float(value) < most):
                    raise AdmbpyError(f"`{name}` must lie between 0 and {most}, not {value!r}.")
                object.__setattr__(self, name, float(value))

    def completed(self, dimension: int, integrates: bool, bent: bool = False) -> "Plan":
        """With the defaults for a chain of this many dimensions, which `integrates` out effects or not."""
        # A random walk at its best takes about 3 d steps to an independent draw, and accepts 44% of them in
        # one dimension and 23% in many (Gelman, Roberts and Gilks 1996).
        nuts = self.method == "nuts"
        thin = self.thin or (1 if nuts else 10 * dimension)
        warmup = _WARMUP_DRAWS * (1 if nuts else 10 * dimension) if self.warmup is None else self.warmup
        acceptance = 0.234 + 0.206 / dimension
        if nuts:
            # Assessments have curved ridges, on which the usual 0.8 diverges. In a small model short steps
            # cost next to nothing. The far end of a tail that was `bent` needs them too.
            acceptance = 0.9 if integrates else 0.99 if dimension <= _SMALL or bent else 0.95
        return replace(
            self,
            thin=thin,
            warmup=-(-warmup // thin) * thin,
            target_acceptance=self.target_acceptance or acceptance,
            step_size=self.step_size or (0.5 * dimension**-0.25 if nuts else 2.38 * dimension**-0.5),
        )

    @property
    def warmup_draws(self) -> int:
        """The length of the warm-up after thinning."""
        return (self.warmup or 0) // (self.thin or 1)


def whole_number(name: str, value: Any, least: int) -> int:
    """`1e6` is a natural way to write a count, so floats that are whole pass."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise AdmbpyError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]
