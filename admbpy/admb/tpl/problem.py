"""A template as a Problem for the engine: each phase is recorded as a tape, and checked where it ends."""

import bisect
import hashlib
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from admbpy.admb.tape import packed
from admbpy.admb.tape.recorder import Var
from admbpy.admb.tape.scalars import select
from admbpy.admb.tpl import layout
from admbpy.admb.tpl.faults import TemplateError
from admbpy.admb.tpl.machine import State
from admbpy.admb.tpl.session import Recording, Session
from admbpy.admb.tpl.snapshot import Snapshot
from admbpy.core.backend import Backend, Request
from admbpy.core.errors import AdmbpyWarning, ModelError
from admbpy.core.problem import Problem, Stage
from admbpy.core.starts import starting_point
from admbpy.search.phases import Settings
from admbpy.tape.backend import TapeBackend
from admbpy.tape.tape import NoTapeForm

_MOST_RECORDINGS = 40
_DEV_PENALTY = "dev vector means"


@dataclass(frozen=True, eq=False)
class TapeStage(Stage):
    phase: int = 1
    last_phase: int = 1
    state: Any = None
    """The template's variables when it was recorded."""
    guarded: bool = False
    recordings: int = 1
    mc_phase: bool = False
    finished: bool = False
    """Whether its fit is over, so that the template's variables must stay as they are."""


def _agree(a: float, b: float, tolerance: float) -> bool:
    return math.isclose(a, b, rel_tol=tolerance, abs_tol=tolerance) or (math.isnan(a) and math.isnan(b))


class TemplateProblem(Problem):
    def __init__(self, session: Session) -> None:
        self.session = session
        self.machine = machine = session.machine
        self.name = session.source.path.stem
        self.parameters, self.random = layout.vector(machine, False), layout.vector(machine, True)
        self.reports = tuple(each for each in map(layout.quantity, machine.reported()) if each.size)
        self.report_text = ""
        self.values = (self.parameters.start, self.random.start)
        """x and u as the last evaluation left them."""
        self.report_error: TemplateError | None = None
        self._declared_phases = machine.last_phase
        self._final_phase = self.last_phase
        self._before_phase = {0: machine.snapshot()}
        self._begun: int | None = None
        self._warned_of_memory = False
        self._settings = Settings()
        self._unevaluated = False
        self._ended_at: list[float] | None = None

    @property
    def last_phase(self) -> int:
        """As in ADMB, the phase of an empty bounded vector counts too."""
        return self._declared_phases

    def restart(self, settings: Settings) -> Settings:
        """Begins a new fit from a fresh state. The template may change its starting values."""
        (x, _), (u, _) = starting_point((self.parameters, self.random), settings.start, settings.fixed)
        self.machine.restore(self._before_phase[0])
        self._before_phase = {0: self._before_phase[0]}
        self._settings, self._unevaluated, self._ended_at = settings, True, None
        self._final_phase = settings.last_phase or self.last_phase
        begun = self._begin(min(settings.first_phase, self._final_phase), x, u)
        if all(map(np.array_equal, begun, (x, u))):
            return settings
        return replace(settings, start=self.parameters.unpack(begun[0]) | self.random.unpack(begun[1]))

    def _begin(self, phase: int, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._before_phase[phase] = self.machine.snapshot()
        self.machine.set_phase(phase, max(phase, self._final_phase))
        self.session.store([*x.tolist(), *u.tolist()])
        self.session.run("BETWEEN_PHASES")
        self._begun = phase
        for parameter in self.session.parameters:
            for (box, index), value in zip(parameter.cells, layout.within_bounds(parameter), strict=True):
                box[index] = value
        return self._point()

    def _point(self) -> tuple[np.ndarray, np.ndarray]:
        point = np.array(self.session.point(), float)
        return point[: self.parameters.size], point[self.parameters.size :]

    def stage(self, phase: int, last: bool, x: np.ndarray, u: np.ndarray) -> Stage:
        if self._begun != phase:
            self.machine.restore(
                self._before_phase[max(each for each in self._before_phase if each <= phase)]
            )
            if not all(map(np.array_equal, self._begin(phase, x, u), (x, u))):
                raise ModelError(
                    "The BETWEEN_PHASES_SECTION assigns to parameters, so the fit cannot start elsewhere."
                )
        self._begun = None
        self.machine.set_phase(phase, phase if last else max(phase + 1, self._final_phase))
        if self._unevaluated and self._searches(phase):
            # What a template does only at its first evaluation, such as checking its start, is not the objective.
            self.session.evaluate([*x.tolist(), *u.tolist()])
        self._unevaluated = False
        return self._record(x, u)

    def _searches(self, phase: int) -> bool:
        """If not, as with `-maxfn 0`, ADMB evaluates the template once in the phase, and nothing can settle."""
        return self._settings.budget(phase, 0) > 0

    def _record(self, x: np.ndarray, u: np.ndarray) -> TapeStage:
        machine = self.machine
        assert machine.objective is not None
        with (
            self.session.on_trial() as state,
            self.session.recording([*x.tolist(), *u.tolist()]) as recording,
        ):
            objective = self._or_nan(recording, recording.objective)
            terms = {machine.objective.name: objective}
            if any(each.dev and each.phase > 0 for each in self.session.parameters):
                terms[_DEV_PENALTY] = recording.penalty
            tape = packed.pack(recording.tape, len(x), objective + recording.penalty, [*terms.values()], [])
        return TapeStage(
            tape,
            None,
            components=tuple(terms),
            reports=(),
            frequencies=self._frequencies(recording),
            phase=machine.phase,
            last_phase=machine.last_phase,
            state=state,
            guarded=bool(recording.tape.guards),
        )

    def _frequencies(self, recording: Recording) -> np.ndarray | None:
        """Each random effect has the weight of the separable call that uses it."""
        weights, calls = self.machine.weights, self.machine.separable_calls
        if weights is None or not self.random.size:
            return None
        if len(weights) != len(calls):
            raise ModelError(
                f"`set_multinomial_weights` was given {len(weights)} weights, but needs one for each of the "
                f"{len(calls)} calls of a SEPARABLE_FUNCTION."
            )
        found: dict[int, float] = {}
        starts = [slots.start for slots in calls]
        for slot, position in recording.tape.uses or []:
            call, i = bisect.bisect_right(starts, slot) - 1, position - self.parameters.size
            if (
                i >= 0
                and call >= 0
                and slot in calls[call]
                and found.setdefault(i, weights[call]) != weights[call]
            ):
                raise ModelError(
                    f"`{self.random.name(i)}` is used by separable calls with different weights."
                )
        return np.array([found.get(i, 1.0) for i in range(self.random.size)])

    @staticmethod
    def _or_nan(recording: Recording, value: Any) -> Any:
        """NaN wherever the template would stop, so that a search steps back from there."""
        for stops in recording.tape.exits:
            value = value + select(stops, math.nan, 0.0)
        return value

    def reporting(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> Stage:
        """The same objective, with the reports as they are computed at an optimum: with `sd_phase()` true."""
        assert isinstance(stage, TapeStage)
        if not stage.finished and packed.cuts_gradient(stage.program):
            warnings.warn(
                "The objective uses `value()` of something that depends on parameters, so its gradient "
                "leaves that dependence out, as in ADMB. So does admbpy's Hessian, but ADMB's does not: "
                "standard errors can differ.",
                AdmbpyWarning,
                stacklevel=2,
            )
        stage = replace(stage, finished=True)
        if not self.reports:
            return stage
        with self.session.on_trial(sd_phase=True):
            self.machine.set_phase(stage.phase, stage.last_phase)
            with self.session.recording([*x.tolist(), *u.tolist()]) as recording:
                stops = self._or_nan(recording, 0.0)
                reports = packed.pack(
                    recording.tape, len(x), 0.0, [], [each + stops for each in recording.reports]
                )
        guarded = stage.guarded or bool(recording.tape.guards)
        return replace(
            stage, program=stage.program.with_reports_of(reports), reports=self.reports, guarded=guarded
        )

    def sampling(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> Stage:
        """A finished stage as MCMC sees it, with `mc_phase()` true."""
        assert isinstance(stage, TapeStage)
        if not self.session.mentions("mc_phase"):
            return stage
        return self._again(replace(stage, mc_phase=True), x, u)

    def _again(self, stage: TapeStage, x: np.ndarray, u: np.ndarray) -> Stage:
        """Records a finished stage anew, and leaves the template's variables alone."""
        with self.session.on_trial():
            self.machine.restore(stage.state)
            self.machine.mc_phase = stage.mc_phase
            return self.reporting(replace(self._record(x, u), finished=True, mc_phase=stage.mc_phase), x, u)

    def restage(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> Stage | None:
        assert isinstance(stage, TapeStage)
        check = stage.phase == stage.last_phase and not stage.finished and self._searches(stage.phase)
        if not check and not stage.guarded:
            return None
        found = self.outputs(stage, x, u)
        if not found.faulty and (not check or self._settled(stage, x, u, found.components[0])):
            return None
        if stage.recordings >= _MOST_RECORDINGS:
            raise ModelError(
                f"In phase {stage.phase}, the template gave another objective each of the "
                f"{stage.recordings} times that it was run again at the optimum. Either the optimum lies on "
                "a jump (an index or a loop's length that depends on parameters), or the objective depends "
                "on earlier evaluations."
            )
        if not stage.finished:
            return replace(self._record(x, u), recordings=stage.recordings + 1)
        return self._again(stage, x, u)

    def _settled(self, stage: TapeStage, x: np.ndarray, u: np.ndarray, taped: float) -> bool:
        """Runs the template itself at the optimum, twice. It must agree with its tape, and with itself."""
        session, point = self.session, [*x.tolist(), *u.tolist()]
        with session.on_trial():
            first = session.evaluate(point)
            after = self.machine.snapshot()
            second = session.evaluate(point)
        if not math.isfinite(first) and math.isfinite(taped):
            raise ModelError(f"At the optimum, {self.explain(stage, x, u)} Is 0 multiplied by infinity?")
        if not _agree(first, taped, 1e-6):
            raise ModelError(
                f"At the optimum the template's objective is {first:.10g}, but its recording gives "
                f"{taped:.10g}. Unless the objective uses the clock or fresh random numbers, or is "
                "dominated by rounding error, this is a fault in admbpy: please report it."
            )
        if _agree(first, second, 1e-10):
            return True
        if not self._warned_of_memory:
            self._warned_of_memory = True
            warnings.warn(
                f"The objective reads `{self._remembered(point, first, after)}` before writing it, and so "
                "depends on the evaluation before. As in ADMB, derivatives treat that value as data. The "
                "fit is repeated until the value settles; standard errors, profiles and MCMC hold it fixed.",
                AdmbpyWarning,
                stacklevel=2,
            )
        self.machine.restore(after)
        return False

    def _remembered(self, point: list[float], first: float, after: State) -> str:
        """By bisection, a variable whose value from the previous evaluation changes the objective."""
        variables = [*self.machine.members.values(), *self.machine.globals.values()]
        low, high = 0, len(variables)
        while high - low > 1:
            middle = (low + high) // 2
            with self.session.on_trial():
                later = Snapshot([each.box for each in variables[middle:]])
                self.machine.restore(after)
                later.restore()
                same = _agree(self.session.evaluate(point), first, 1e-10)
            low, high = (middle, high) if same else (low, middle)
        return str(variables[low].name)

    def has_just_ended_at(self, x: np.ndarray, u: np.ndarray) -> bool:
        """Whether the last evaluation was the one that ended a phase at this point."""
        return self._ended_at == [*x.tolist(), *u.tolist()]

    def evaluate(self, x: np.ndarray, u: np.ndarray) -> float:
        self._ended_at = None
        value = self.session.evaluate([*np.asarray(x, float).tolist(), *np.asarray(u, float).tolist()])
        self.values = self._point()
        return float(value)

    def report(self, gradient: np.ndarray | None) -> str:
        count = sum(len(each.cells) for each in self.session.active())
        try:
            self.session.report([math.nan] * count if gradient is None else gradient.tolist())
        finally:
            self.report_text = "".join(self.machine.report[0].pieces)
        return self.report_text

    def after_phase(
        self, phase: int, x: np.ndarray, u: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """An evaluation and the report, as in ADMB. Both may assign to parameters or change data."""
        last = phase >= self.machine.last_phase
        (self.session.settle if self._searches(phase) else self.session.evaluate)([*x.tolist(), *u.tolist()])
        self.values = self._point()
        self.report_error, self._ended_at = None, [*x.tolist(), *u.tolist()]
        try:
            self.report(
                (gradient * self._slopes(x))[(self.parameters.phase > 0) & (self.parameters.phase <= phase)]
            )
        except TemplateError as error:
            if not last:
                raise
            self.report_error = error
            warnings.warn(f"The fit is complete, but its report is not. {error}", AdmbpyWarning, stacklevel=2)
        return (x, u) if last else self._begin(phase + 1, *self._point())

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        """Of the parameters in ADMB's internal variables, on whose scale a template expects its gradient."""
        facts = [(each.lower, each.upper, each.scale) for each in self.session.parameters for _ in each.cells]
        lower, upper, scale = np.reshape(facts, (-1, 3)).T
        bounded, slopes = np.isfinite(lower), np.ones(len(x))
        slopes[bounded] = np.pi / 2 * np.sqrt(np.maximum((x - lower)[bounded] * (upper - x)[bounded], 0))
        return slopes / scale

    def explain(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> str | None:
        assert isinstance(stage, TapeStage)
        with self.session.on_trial():
            self.machine.restore(stage.state)
            value = self.session.evaluate([*x.tolist(), *u.tolist()])
            bad = [
                f"`{variable.name}`"
                for variable in self.machine.members.values()
                if variable.declared and variable is not self.machine.objective
                if not all(isinstance(item, (str, Var)) or math.isfinite(item) for item in variable.values())
            ]
        if not math.isfinite(value):
            return f"the objective is {value}." + (f" Also not finite: {', '.join(bad[:8])}." if bad else "")
        if stage.guarded and self.outputs(stage, x, u).faulty:
            return "here an index or a loop's length depends on parameters, and is not as at the optimum."
        return None

    def backend(self, stage: Stage, request: Request) -> Backend:
        if request.engine == "xla":
            raise ModelError('Templates run only on the tape. Use `engine="auto"`.')
        # With random effects the tape's Hessian is always from differences of exact gradients.
        hessian = "auto" if request.hessian == "exact" else request.hessian
        request = replace(request, engine="tape", hessian=hessian)
        try:
            return TapeBackend(stage.program, request, stage.frequencies)
        except NoTapeForm as reason:
            raise ModelError(f"The template {reason}.") from None

    def checksums(self) -> dict[str, str]:
        paths = [*self.session.source.files, *self.machine.files.read]
        return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths if path.is_file()}
