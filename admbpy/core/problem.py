"""A model with its data, as the engine sees it. Python classes and ADMB templates both become one."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from admbpy.core.parameters import Vector
from admbpy.core.quantities import Quantity


@dataclass(frozen=True, eq=False)
class Stage:
    """The objective of one phase: a program, the arrays that it runs on, and the names of its outputs."""

    program: Any
    inputs: Any
    """A pytree of NumPy arrays."""
    components: tuple[str, ...]
    reports: tuple[Quantity, ...]
    penalties: frozenset[str] = frozenset()
    """The components that must be zero at an optimum worth reporting."""
    doubts: frozenset[str] = frozenset()
    """Those penalties that are only flags, and whose names are their messages."""
    frequencies: np.ndarray | None = None
    """For each random effect, how many alike groups its own stands for. The objective is already so weighted."""


class Problem:
    name: str
    parameters: Vector
    random: Vector

    @property
    def last_phase(self) -> int:
        return int(max(1, self.parameters.phase.max(initial=1), self.random.phase.max(initial=1)))

    def stage(self, phase: int, last: bool, x: np.ndarray, u: np.ndarray) -> Stage:
        """The objective of a phase that begins at (x, u)."""
        raise NotImplementedError

    def restage(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> Stage | None:
        """A new stage if this one does not hold at (x, u), where a minimisation has ended; it then goes on."""
        return None

    def after_phase(self, phase: int, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Called with each phase's optimum. Returns where the next phase starts."""
        return x, u

    def reporting(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> Stage:
        """The last stage with its reports, if they can be worked out only at the optimum."""
        return stage

    def sampling(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> Stage:
        """The last stage as MCMC must see it, if the model behaves differently then."""
        return stage

    def explain(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> str | None:
        """Why the outputs are faulty, or the objective or its gradient not finite, in the user's terms."""
        return None

    def known_inputs(self, stage: Stage, varying: Collection[str] = ()) -> dict[str, np.ndarray] | None:
        """If the program is plain JAX over a dict of inputs, those that sparsity detection may rely on.

        Otherwise None, and the two methods below give the patterns.
        """
        return None

    def hessian_pattern(self, stage: Stage, varying: Collection[str] = ()) -> Any:
        """Where the Hessian in u can be non-zero, as a SciPy sparse array, or None if anywhere.

        It must hold for any x and u, and for any values of the observed data and those named in `varying`.
        Returning the same object again spares the engine its analysis.
        """
        return None

    def report_pattern(self, stage: Stage) -> Any:
        """Likewise for the Jacobian of the reports in u."""
        return None

    def checksums(self) -> dict[str, str]:
        """A digest of each input, to record what a result was computed from."""
        return {}
