"""A loaded template as sweeps and profiles need it: fitted whole, shared by threads, or loaded again elsewhere."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from admbpy.admb.integrated import Integrated
from admbpy.admb.searches import Searches
from admbpy.admb.tpl.problem import TemplateProblem
from admbpy.admb.tpl.session import Session
from admbpy.core.errors import ModelError
from admbpy.core.problem import Stage
from admbpy.search.phases import Minimisation, Optimum, Settings, find_optimum


class LoadedProblem(TemplateProblem):
    """`load_again` gives a model with another such `problem`, whose output goes to a folder of its own."""

    def __init__(self, session: Session, random: Sequence[str], load_again: Callable[[], Any] | None) -> None:
        self._integrated = Integrated(session, random)
        super().__init__(session)
        self._load_again, self._turn = load_again, threading.RLock()
        self._minimum: float | None = None

    def whole_fit(self, settings: Settings, each_phase: Callable[[Optimum], None] | None = None) -> Optimum:
        """Through all phases, from a fresh state."""
        searches = Searches(settings.search, self.session.runtime_list, self._scales)

        def search(task: Minimisation, x: np.ndarray, u: np.ndarray) -> Optimum | None:
            if task.final:
                self._integrated.check_penalty(task, x, u)
            return searches(task, x, u)

        optimum = find_optimum(self, self.restart(settings), each_phase, search)
        self._integrated.check_bounds(self.random.unpack(optimum.point.u))
        return optimum

    def _scales(self) -> np.ndarray:
        """ADMB's search takes no notice of a dev vector's."""
        return np.array(
            [1.0 if each.dev else each.scale for each in self.session.parameters for _ in each.cells]
        )

    def reached(self, objective: float) -> None:
        self._minimum = objective

    def report(self, gradient: np.ndarray | None) -> str:
        """After a phase with random effects, the template sees the marginal objective, as in ADMB."""
        minimum, self._minimum, machine = self._minimum, None, self.machine
        if minimum is not None and machine.objective and any(map(machine.is_active, self.session.random)):
            machine.objective.box[0] = float(minimum)
        return super().report(gradient)

    def restage(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> Stage | None:
        with self._turn:
            return super().restage(stage, x, u)

    def explain(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> str | None:
        with self._turn:
            return super().explain(stage, x, u)

    def __reduce__(self) -> tuple[Any, ...]:
        """This forgets the last fit."""
        if self._load_again is None:
            raise ModelError(
                "it may write outside its folder, where copies would overwrite each other's files"
            )
        return _again, (self._load_again, self.identity())

    def identity(self) -> tuple[dict[str, str], str]:
        """Its files, and its objective at the start, which also shows data that were simulated from the clock."""
        self.restart(Settings(first_phase=self.last_phase))
        try:
            with self.session.on_trial():
                value = self.session.evaluate(self.session.point())
        except ModelError:
            value = math.nan
        return self.checksums(), f"{value:.12g}"


def _again(load_again: Callable[[], Any], identity: tuple[dict[str, str], str]) -> LoadedProblem:
    problem: LoadedProblem = load_again().problem
    if problem.identity() != identity:
        raise ModelError(
            "its files have changed since it was loaded, or it gives another objective each time"
        )
    return problem
