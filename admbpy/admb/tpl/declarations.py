"""The declarations of the data and parameter sections: sizes, data, bounds, phases and starting values."""

import difflib
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

from admbpy.admb.tpl.arrays import Array, allocate, to_index, to_real
from admbpy.admb.tpl.faults import MAX_DECLARED_ELEMENTS, Fault, TemplateError
from admbpy.admb.tpl.machine import Estimated, Machine, Variable, blank
from admbpy.admb.tpl.preprocess import Token
from admbpy.admb.tpl.sections import Source
from admbpy.admb.tpl.types import DATA_WORDS, DOUBLE, PARAMETER_WORDS, Declared
from admbpy.core.errors import AdmbpyWarning

MAX_PHASE = 1000


class Declarations:
    """Makes every declared name known at once, as members of a C++ class are, and fills each in its turn."""

    def __init__(self, machine: Machine, source: Source, start_values: Iterator[float] | None) -> None:
        self.machine = machine
        self._start_values = start_values
        self._elements = 0
        self._data_names: set[str] = set()
        for section, words in (("DATA", DATA_WORDS), ("PARAMETER", PARAMETER_WORDS)):
            for word, name in itertools.pairwise(source.sections[section]):
                if word.type == "DECLARE":
                    self._announce(section, words, word, name.value)
        if machine.objective is None:
            raise TemplateError(f"{source.path}: the PARAMETER_SECTION has no objective_function_value.")
        self.initial = dict(self._initial_values(source.sections.get("INITIALIZATION", [])))

    def _announce(self, section: str, words: dict[str, Declared], word: Token, name: str) -> None:
        machine = self.machine
        declared = words.get(word.value)
        if declared is None:
            close = difflib.get_close_matches(word.value, words, 1)
            hint = f" Did you mean `{close[0]}`?" if close else " Code here must start with !!."
            raise TemplateError(f"{word.place}: admbpy knows no `{word.value}` in a {section}_SECTION.{hint}")
        earlier = machine.members.pop(name, None)
        if earlier and (section == "DATA" or name not in self._data_names):
            raise TemplateError(f"{word.place}: `{name}` was already declared at {earlier.place}.")
        if earlier:
            machine.hidden[name] = earlier
        (self._data_names.add if section == "DATA" else self._data_names.discard)(name)
        variable = Variable(name, declared.type, [blank(declared.type)], declared, word.place)
        machine.members[name] = variable
        if declared.role == "objective":
            if machine.objective:
                raise TemplateError(f"{word.place}: a template can have only one objective_function_value.")
            machine.objective = variable
        elif declared.role == "normal_prior":
            machine.priors[name] = variable.box[0]

    def _initial_values(self, tokens: list[Token]) -> Iterator[tuple[str, list[Token]]]:
        for where, line in itertools.groupby(tokens, lambda token: token.place):
            words = [token for token in line if token.value != ";"]
            if not words:
                continue
            name, *rest = words
            declared = getattr(self.machine.members.get(name.value), "declared", None)
            if declared is None or declared.role not in ("parameter", "random"):
                raise TemplateError(
                    f"{where}: `{name.value}` is given an initial value, but is not a parameter."
                )
            yield name.value, rest

    def declare(self, variable: Variable, values: list[Any], initial: Any) -> None:
        """Runs a declaration, with what is in its brackets and its value in the INITIALIZATION_SECTION."""
        declared = variable.declared
        assert declared is not None
        sizes = 2 * declared.type.rank
        if declared.role == "normal_prior":
            self.machine.priors[variable.name] = values[0]
        elif sizes and values:
            self._allocate(variable, values[:sizes])
        if declared.role == "data":
            self._read(variable)
        elif declared.role in ("parameter", "random"):
            self._estimate(variable, declared, values[sizes:], initial)
        elif declared.role in ("sdreport", "likeprof"):
            variable.sd = variable.box[0].converted(DOUBLE) if sizes else 0.0

    def _allocate(self, variable: Variable, bounds: list[Any]) -> None:
        array = allocate(bounds, variable.type.kind)
        self._elements += sum(len(row) + 10 for row in array.vectors())
        if self._elements > MAX_DECLARED_ELEMENTS:
            raise Fault(f"the arrays declared so far exceed the limit of {MAX_DECLARED_ELEMENTS:,} elements.")
        variable.box[0].become(array)

    def _read(self, variable: Variable) -> None:
        stream = self.machine.data_file[0]
        if stream is None:
            raise Fault(f"there is no data file to read `{variable.name}` from.")
        stream.read(variable.storage, variable.type.name, variable.name, True)

    def _estimate(self, variable: Variable, declared: Declared, settings: list[Any], initial: Any) -> None:
        machine = self.machine
        if variable.members:
            raise Fault(f"the declaration of `{variable.name}` runs a second time.")
        bounds = settings[:2] if declared.bounded else [-math.inf, math.inf]
        phases = settings[-1] if len(settings) % 2 else 1
        for key, storage in _members(variable.storage, declared.collection):
            label = variable.name + "".join(f"[{index}]" for index in key)
            lower, upper = (to_real(_for_member(bound, key)) for bound in bounds)
            phase = to_index(_for_member(phases, key)) or 1
            if phase > MAX_PHASE:
                raise Fault(f"`{label}` has the phase {phase}, above the limit of {MAX_PHASE}.")
            parameter = Estimated(
                label, storage, lower, upper, phase, declared.dev, declared.role == "random"
            )
            if not parameter.cells and _ignored_when_empty(storage, declared):
                parameter.phase = -1
            if parameter.phase > 0 and parameter.cells and not lower < upper:
                raise Fault(
                    f"the lower bound of `{label}`, {lower:g}, is not below its upper bound, {upper:g}."
                )
            variable.members[key] = parameter
            machine.estimated.append(parameter)
            machine.set_phase(machine.phase, max(machine.last_phase, parameter.phase))
            self._start(parameter, variable, _for_member(initial, key))

    def _start(self, parameter: Estimated, variable: Variable, initial: Any) -> None:
        stream = self.machine.start_file[0]
        if self._start_values is not None:
            values = list(itertools.islice(self._start_values, len(parameter.cells)))
            if len(values) < len(parameter.cells):
                raise Fault(f"the file of starting values ends before `{parameter.label}` is complete.")
        elif stream is not None:
            values = stream.opened(parameter.label).numbers(len(parameter.cells), parameter.label).tolist()
        else:
            values = [self._default(parameter, variable, initial)] * len(parameter.cells)
        for (box, index), start in zip(parameter.cells, values, strict=True):
            box[index] = start

    def _default(self, parameter: Estimated, variable: Variable, initial: Any) -> float:
        lower, upper = parameter.lower, parameter.upper
        assert variable.declared is not None
        if not variable.declared.bounded:
            return 0.0 if initial is None else to_real(initial)
        if initial is not None and lower < to_real(initial) < upper:
            return to_real(initial)
        if initial is not None and parameter.phase > 0:
            warnings.warn(
                f"{variable.place}: the initial value {initial:g} of `{parameter.label}` is not inside its "
                f"bounds ({lower:g}, {upper:g}), so, as in ADMB, it starts at their midpoint.",
                AdmbpyWarning,
                stacklevel=2,
            )
        return (lower + upper) / 2


def _ignored_when_empty(array: Array, declared: Declared) -> bool:
    """ADMB ignores an empty unbounded vector and a matrix with no rows. Other empty arrays keep their phase."""
    return not len(array) and (array.rank == 2 or (array.rank == 1 and not declared.bounded))


def _members(storage: Any, depth: int) -> Iterator[tuple[tuple[int, ...], Any]]:
    if depth == 0:
        yield (), storage
        return
    for index in range(storage.lo, storage.hi + 1):
        inner = (
            storage.at(index) if storage.rank > 1 else (storage.data, storage.position(index), storage.kind)
        )
        for key, member in _members(inner, depth - 1):
            yield (index, *key), member


def _for_member(setting: Any, key: tuple[int, ...]) -> Any:
    """A bound, phase or initial value, which a collection may give for each member."""
    for index in key:
        if isinstance(setting, Array):
            setting = setting.at(index)
    return setting
