"""A model with its data, as the search sees it. Python classes and ADMB templates both become a `Problem`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from admbpy.core.backend import Backend, Engine, Outputs, Request
from admbpy.core.parameters import Vector
from admbpy.core.quantities import Quantity


@dataclass(frozen=True, eq=False)
class Stage:
    """The objective of one phase, and the names of its outputs."""

    program: Any
    """The objective's code, in the form that its problem gives to a back end. The search never looks at it."""
    inputs: Any
    """The NumPy arrays that the program runs on."""
    components: tuple[str, ...]
    reports: tuple[Quantity, ...]
    penalties: frozenset[str] = frozenset()
    """The components that must be zero at an optimum worth reporting."""
    doubts: tuple[str, ...] = ()
    """The message of each of the first `Outputs.flags`. A point where one holds is no valid optimum."""
    frequencies: np.ndarray | None = None
    """For each random effect, how many alike groups its own stands for. The objective is already so weighted."""
    assumptions: tuple[str, ...] = ()
    """Warnings about data that the model may be taking for something else."""
    cautions: tuple[str, ...] = ()
    """The message of each of the remaining flags, which is only a warning to a fit."""


class Problem(ABC):
    """Parameters, random effects, and for each phase an objective with a back end that computes it."""

    name: str
    parameters: Vector
    random: Vector

    @abstractmethod
    def stage(self, phase: int, last: bool, x: np.ndarray, u: np.ndarray) -> Stage:
        """The objective of a phase that begins at (x, u)."""

    @abstractmethod
    def backend(self, stage: Stage, request: Request) -> Backend:
        """What computes the stage. This must be cheap: a back end does its work when it is first used."""

    @abstractmethod
    def explain(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> str | None:
        """Why the outputs are faulty, or the objective or its gradient not finite, in the user's terms."""

    @abstractmethod
    def checksums(self) -> dict[str, str]:
        """A digest of each input, to record what a result was computed from."""

    @property
    def last_phase(self) -> int:
        return int(max(1, self.parameters.phase.max(initial=1), self.random.phase.max(initial=1)))

    def outputs(self, stage: Stage, x: np.ndarray, u: np.ndarray, engine: Engine = "auto") -> Outputs:
        """The components, reports and flags at any (x, u), for a caller that has no back end at hand."""
        return self.backend(stage, Request(np.zeros(len(u), bool), engine=engine)).outputs(x, u)

    # A stage may depend on the point where it was made, or on what the model is being run for, as a recorded
    # template's does. The methods below tell the problem where a run has got to, and by default change nothing.

    def restage(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> Stage | None:
        """A new stage if this one does not hold at (x, u), where a minimisation has ended; it then goes on."""
        return None

    def reached(self, objective: float) -> None:  # noqa: B027
        """Called with each phase's minimum, random effects integrated out, just before `after_phase`."""

    def after_phase(
        self, phase: int, x: np.ndarray, u: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Called with each phase's optimum and its gradient in x. Returns where the next phase starts."""
        return x, u

    def reporting(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> Stage:
        """The last stage with its reports, if they can be worked out only at the optimum."""
        return stage

    def sampling(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> Stage:
        """The last stage as MCMC must see it, if the model behaves differently then."""
        return stage
