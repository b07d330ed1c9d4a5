"""The state of a running template: its variables, functions, files and phase."""

import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from admbpy.admb.files.tokens import TokenReader
from admbpy.admb.tpl.arrays import ZERO, Array
from admbpy.admb.tpl.faults import MAX_SECONDS, MAX_STEPS, Place, Runaway
from admbpy.admb.tpl.paths import Paths
from admbpy.admb.tpl.reading import DataInput, Keyboard
from admbpy.admb.tpl.snapshot import Snapshot
from admbpy.admb.tpl.streams import Files, Output
from admbpy.admb.tpl.types import (
    ADSTRING,
    CIFSTREAM,
    DOUBLE,
    INPUT,
    INT,
    OUTPUT,
    STRING,
    Declared,
    Type,
    pointer_to,
)

_TICKS = 4096


@dataclass(eq=False)
class Estimated:
    """What has one phase and one pair of bounds: a parameter, or one member of a collection."""

    label: str
    """As in a .par file: `name`, or `name[2]` for a member."""
    storage: Any
    """An Array, or the cell of a number."""
    lower: float
    upper: float
    phase: int
    """1 or more, or negative for never."""
    dev: bool
    random: bool
    scale: float = 1.0
    """From `set_scalefactor`. It multiplies ADMB's internal variable, and so changes only the path of its search."""

    def __post_init__(self) -> None:
        self.cells = cells(self.storage)

    def values(self) -> list[Any]:
        return [box[index] for box, index in self.cells]


@dataclass(eq=False)
class Variable:
    """A variable that outlives a call. Its value is `box[0]`."""

    name: str
    type: Type
    box: list[Any]
    declared: Declared | None = None
    place: Place | None = None
    members: dict[tuple[int, ...], Estimated] = field(default_factory=dict)
    """By their indices in a collection; a plain parameter has one, at ()."""
    sd: Any = None
    step_size: float = 0.5
    step_number: int = 8

    @property
    def storage(self) -> Any:
        return (self.box, 0, self.type.kind) if self.type.is_cell else self.box[0]

    def values(self) -> list[Any]:
        return [self.box[0]] if self.type.is_cell else self.box[0].flat()


def cells(storage: Any) -> list[tuple[list[Any], int]]:
    if type(storage) is tuple:
        return [storage[:2]]
    return [(row.data, i - row.off) for row in storage.vectors() for i in range(row.lo, row.hi + 1)]


class State(NamedTuple):
    variables: Snapshot
    touches: int


class _Mode:
    """One of the flags of `initial_params`, which the template may set too."""

    def __init__(self, position: int) -> None:
        self._position = position

    def __get__(self, machine: "Machine", _: object = None) -> bool:
        return bool(machine.modes[self._position][0])

    def __set__(self, machine: "Machine", value: bool) -> None:
        machine.modes[self._position][0] = int(value)


class Machine:
    def __init__(self, name: str, files: Files, arguments: Sequence[str]) -> None:
        self.files = files
        self.paths = Paths()
        self.members: dict[str, Variable] = {}
        """What the data and parameter sections declare."""
        self.hidden: dict[str, Variable] = {}
        """Data whose names the parameter section declares again, so that only the data section sees them."""
        self.globals: dict[str, Variable] = {}
        self._statics: dict[str, list[Any]] = {}
        self._touched: dict[int, list[Any]] = {}
        self._untouched: list[Snapshot] = []
        """For each call of `touch`, what its variables had held until then."""
        self.extras: dict[str, Any] = {}
        """What parts of the library keep from call to call."""
        self.warned: set[Place] = set()
        self.covariance: Array | None = None
        """The matrix that was given to `set_covariance_matrix`."""
        self.log_determinant = 0.0
        self.estimated: list[Estimated] = []
        self.objective: Variable | None = None
        self.priors: dict[str, Array] = {}
        """For each `normal_prior`, its random effects."""
        self.weights: list[float] | None = None
        """From `set_multinomial_weights`: one for each call of a SEPARABLE_FUNCTION."""
        self.separable_calls: list[range] = []
        """If there are weights, the slots of the tape that each such call has filled."""
        self.arguments = [name, *arguments]
        self.flags_read: set[str] = set()
        self.modes = [
            self._add(f"initial_params::{mode}_phase", Type(INT), 0) for mode in ("sd", "mceval", "mc")
        ]
        self.calls: list[Any] = []
        self.start_clock()

        argv = Array(0, list(self.arguments), 1, STRING)
        self._add("argc ad_comm::argc", Type(INT), len(self.arguments))
        self._add("argv ad_comm::argv", Type(STRING, 1, "char*"), argv)
        self.program_name = self._add("adprogram_name ad_comm::adprogram_name", ADSTRING, name)
        self._add("cout", Type(OUTPUT), Output(files, is_screen=True))
        self._add("cerr clog", Type(OUTPUT), Output(files, is_screen=True))
        self._add("cin", Type(INPUT), Keyboard(files, self.paths))
        self._add("arrmblsize", Type(INT), 0)
        self._add("quit_flag ihflag ihang iexit", Type(INT), 0)  # Why ADMB's minimiser stopped.
        self.evaluations = self._add("ifn", Type(INT), 0)
        self.report = self._add("report", Type(OUTPUT), Output(files))
        self.gradients = self._add("gradients", Type(DOUBLE, 1), Array(1, [], 1, DOUBLE))
        self.runtime = {
            name: self._add(f"{name} function_minimizer::{name}", Type(DOUBLE, 1), Array(1, [], 1, DOUBLE))[0]
            for name in ("maximum_function_evaluations", "convergence_criteria")
        }
        """The vectors of the RUNTIME_SECTION, as the template's code may set them."""
        self.gmax = self._add("objective_function_value::gmax", Type(DOUBLE), 0.0)
        self.data_file = self._add("global_datafile ad_comm::global_datafile", pointer_to(CIFSTREAM), None)
        self.start_file = self._add("global_parfile ad_comm::global_parfile", pointer_to(CIFSTREAM), None)
        self._phase = self._add("initial_params::current_phase", Type(INT), 1)
        self._activated = self._add("initial_params::activated_phase", Type(INT), 0)
        self.data_readers: list[TokenReader] = []
        self._last_phase = self._add("initial_params::max_number_phases", Type(INT), 1)

    def _add(self, names: str, type: Type, value: Any) -> list[Any]:
        variable = Variable(names.split()[0], type, [value])
        self.globals.update(dict.fromkeys(names.split(), variable))
        self._touched[id(variable.box)] = variable.box
        return variable.box

    sd_phase, mceval_phase, mc_phase = _Mode(0), _Mode(1), _Mode(2)

    @property
    def phase(self) -> int:
        return self._phase[0]

    @property
    def last_phase(self) -> int:
        return self._last_phase[0]

    def set_phase(self, phase: int, last_phase: int) -> None:
        self._phase[0], self._last_phase[0] = phase, last_phase

    def is_active(self, parameter: Estimated) -> bool:
        return 0 < parameter.phase <= self.phase

    def activate(self) -> None:
        """Marks the parameters of this phase as `active()`, as ADMB does only when it begins to minimise."""
        self._activated[0] = self.phase

    def is_activated(self, parameter: Estimated) -> bool:
        return 0 < parameter.phase <= self._activated[0]

    def reported(self) -> list[Variable]:
        """The `sdreport` and `likeprof` objects, in the order of their declarations."""
        return [
            v for v in self.members.values() if v.declared and v.declared.role in ("sdreport", "likeprof")
        ]

    def open_data(self, name: str) -> DataInput:
        stream = DataInput(self.files, self.paths)
        stream.open(name)
        if stream.reader is not None:
            self.data_readers.append(stream.reader)
        return stream

    def start_clock(self) -> None:
        self._steps = 0
        self._deadline = time.thread_time() + MAX_SECONDS
        self.ticks = itertools.chain.from_iterable(iter(self._more_ticks, None))
        """Every pass of every loop takes an item, so that the limits are looked at now and then."""

    def _more_ticks(self) -> Iterator[None]:
        self._steps += _TICKS
        if self._steps > MAX_STEPS:
            raise Runaway(f"the section has made over {MAX_STEPS:,} loop passes. Does a loop never end?")
        if time.thread_time() > self._deadline:
            raise Runaway(f"the section has run for over {MAX_SECONDS} seconds. Does a loop never end?")
        if self.paths.recorder is not None:
            self.paths.recorder.flush()
        return itertools.repeat(None, _TICKS)

    def touch(self, boxes: Iterable[list[Any]]) -> None:
        """Before code that names these variables can run. Snapshots leave out all that no such code names."""
        if new := [box for box in boxes if id(box) not in self._touched]:
            self._touched.update({id(box): box for box in new})
            self._untouched.append(Snapshot(new))

    def snapshot(self) -> State:
        """The values and shapes of the variables, the phase among them, for `restore`."""
        return State(Snapshot(list(self._touched.values())), len(self._untouched))

    def restore(self, saved: State) -> None:
        for later in reversed(self._untouched[saved.touches :]):
            later.restore()
        saved.variables.restore()

    def static(self, key: str) -> list[Any]:
        """The box of a `static` local. It holds None until its declaration first runs."""
        self.touch([self._statics.setdefault(key, [None])])
        return self._statics[key]


def blank(type: Type) -> Any:
    """The value of a number, a string or an array before its declaration runs."""
    return ZERO[type.kind] if type.is_cell else Array(1, [], type.rank, type.kind) if type.rank else None
