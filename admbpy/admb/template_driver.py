"""What a run needs of a template, and the choice of a driver for the file that a run names."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from admbpy.admb.drivers import Driver
from admbpy.admb.files.any_case import find_file
from admbpy.admb.files.parameters import read_bar
from admbpy.admb.flags import Flags
from admbpy.core.errors import AdmbpyError, AdmbpyWarning, DataError, ModelError
from admbpy.core.quantities import REPORT
from admbpy.core.user_file import model_class_in, place_in_user_file
from admbpy.inference.results import Results
from admbpy.search.phases import Optimum, Settings


class TemplateDriver(Driver):
    def __init__(self, path: Path, flags: Flags, data: Path | None, start: Path | None, binary: bool) -> None:
        from admbpy.admb.load import load_tpl

        values = read_bar(start) if start and binary else None
        self._report = Path(f"{path.stem}.rep")
        self._report_before = _stamp(self._report)
        self.model = load_tpl(
            path,
            data and data.absolute(),
            start and start.absolute() if values is None else values,
            arguments=flags.words,
            output=Path.cwd(),
            write_anywhere="-write_anywhere" in flags,
            lenient_data="-lenient_data" in flags,
            random=flags.get("-random", ()),
            screen=sys.stdout,
        )
        super().__init__(self.model.problem)
        self.budgets = self.model.maximum_function_evaluations
        needed = self.problem.parameters.size + self.problem.random.size
        if values is not None and len(values) > needed:
            message = f"{start} has {len(values)} values, and {needed} are needed. Is it another model's?"
            warnings.warn(message, AdmbpyWarning, stacklevel=2)

    @property
    def flags_read(self) -> frozenset[str]:
        return self.model.flags_read

    @property
    def flags_named(self) -> frozenset[str]:
        texts = (path.read_text(encoding="latin-1") for path in self.model.sources)
        return self.flags_read.union(*(re.findall(r'"(--?[^\s"]+) ?"', text) for text in texts))

    def renamed(self, prefix: Path) -> Path:
        return Path(os.path.relpath(self.model.prefix))

    def has_written(self, path: Path) -> bool:
        return path == self._report and _stamp(path) != self._report_before

    def run_own_mceval(self) -> bool:
        return self.model.run_own_mceval()

    def take_covariance(self, errors: np.ndarray, joint: np.ndarray | None, log_determinant: float) -> None:
        self.model.problem.session.set_covariance(errors, joint, log_determinant)

    def profiled(self, optimum: Optimum) -> list[str]:
        return list(self.model.profiled)

    def find_optimum(self, settings: Settings, each_phase: Callable[[Optimum], None] | None) -> Optimum:
        return self.model.find_optimum(replace(settings, start=self.start), each_phase)

    def move_to(self, optimum: Optimum) -> None:
        self.model.evaluate(optimum.point.x, optimum.point.u)

    def values(self, optimum: Optimum) -> dict[str, Any]:
        vectors, blocks = self.model.values, {}
        for each in self.model.declarations:
            own = vectors[each.random][each.span]
            blocks[each.label] = own[0] if each.rows is None else np.split(own, np.cumsum(each.rows)[:-1])
        return blocks

    def objective(self, optimum: Optimum) -> float:
        """Without the penalty on the means of dev vectors, which is every component but the first."""
        if len(optimum.stage.components) == 1:
            return optimum.point.value
        components = optimum.backend.outputs(optimum.point.x, optimum.point.u).components
        return optimum.point.value - float(components[1:].sum())

    def row_names(self, optimum: Optimum) -> list[str]:
        declared = sorted(self.model.declarations, key=lambda each: each.random)
        names = [each.label for each in declared for _ in range(each.span.start, each.span.stop)]
        return names + super().row_names(optimum)[len(names) :]

    def report(self, optimum: Optimum) -> str:
        return self.model.report_text

    def evaluate_draws(self, phase: int, x: np.ndarray, u: np.ndarray, table: Path) -> None:
        if phase != self.problem.last_phase:
            self.model.problem.restart(Settings(first_phase=phase, last_phase=phase))
        for draw in zip(x, u, strict=True):
            self.model.evaluate(*draw, "mceval")

    def finish(self, optimum: Optimum | None, results: Results | None) -> None:
        if self.model.report_error is not None:
            raise self.model.report_error
        errors = None
        mode: Literal["fit", "sd"] = "fit"
        if results is not None and results.covariance.size:
            mode, errors = "sd", results.errors[results.quantities.positions(results.quantities.of(REPORT))]
        if optimum and (
            mode == "sd" or not self.model.problem.has_just_ended_at(optimum.point.x, optimum.point.u)
        ):
            self.model.evaluate(optimum.point.x, optimum.point.u, mode)
        self.model.final(errors)


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


def driver_for(path: Path, wanted: str, flags: Flags) -> Driver:
    """`wanted` names a class in a Python file, or is empty."""
    path = find_file(path, Path()) or path
    if not path.is_file():
        raise DataError(f"There is no model file {path}.")

    def find(name: str, needed: bool) -> Path | None:
        found = find_file(name, Path(), path.parent)
        if found is None and needed:
            raise DataError(f"There is no file {name}, here or beside {path.name}.")
        return found

    data = find(flags.get("-ind"), True) if "-ind" in flags else None
    choices = [(flags.get("-ainp"), False, True), (flags.get("-binp"), True, True)]
    choices += [(f"{path.stem}.bar", True, True)] * ("-hess_step" in flags)
    choices += [(f"{path.stem}.bin", True, False), (f"{path.stem}.pin", False, False)]
    starts = ((find(name, needed), binary) for name, binary, needed in choices if name)
    start, binary = next((each for each in starts if each[0]), (None, False))
    if path.suffix != ".py":
        return TemplateDriver(path, flags, data, start, binary)
    if "-random" in flags or flags.get("-search", "own") not in ("own", "auto"):
        raise ModelError("-random and -search are for templates. A class declares its own `ad.RandomEffect`.")

    from admbpy.admb.classes import read_dat, start_from
    from admbpy.model.base import Template
    from admbpy.model.model_problem import problem_of

    with _users_code():
        model = read_dat(model_class_in(path, wanted, Template), data or find(f"{path.stem}.dat", True) or "")
    return Driver(problem_of(model), start_from(model, start, binary) if start else None)


@contextmanager
def _users_code() -> Iterator[None]:
    """A mistake in the user's file is bad input, with its line."""
    try:
        yield
    except AdmbpyError:
        raise
    except Exception as error:
        place = place_in_user_file(error)
        if not place:
            raise
        raise ModelError(f"{place}{type(error).__name__}: {error}") from error
