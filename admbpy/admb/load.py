"""`load_tpl`: an unchanged ADMB template as a model."""

import copy
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, TextIO

import numpy as np

from admbpy.admb.files.any_case import find_file
from admbpy.admb.loaded import LoadedProblem
from admbpy.admb.searches import Choice
from admbpy.admb.tpl.faults import TemplateError
from admbpy.admb.tpl.session import Session
from admbpy.admb.tpl.streams import Files
from admbpy.core.backend import Engine
from admbpy.core.errors import ModelError
from admbpy.results.fit import Fit, fit_of
from admbpy.search.phases import Optimum, Settings

Where = str | os.PathLike[str]


def load_tpl(
    path: Where,
    data: Where | None = None,
    start: Where | Sequence[float] | np.ndarray | None = None,
    *,
    arguments: Sequence[str] = (),
    folder: Where | None = None,
    output: Where | None = None,
    write_anywhere: bool = False,
    screen: TextIO | None = None,
    lenient_data: bool = False,
    random: str | Sequence[str] = (),
) -> "TemplateModel":
    """Read a template and its data, and run it as far as its preliminary calculations.

    Input files are looked for in `folder`, by default the template's own. `data` replaces `NAME.dat`. `start`
    replaces `NAME.pin`: it is a file of that layout, or all the values that one would hold. `arguments` is
    the command line that the template sees, without the program's name; only the template reads it.

    Files that the template writes go to `output`, by default a temporary folder that lasts as long as the
    model. Writing outside it is an error unless `write_anywhere` is true. `screen` receives `cout` and
    `cerr`.

    A fraction where an integer is declared, or a data file that ends too soon, is an error. Some templates
    rely on ADMB's dropping the fraction and reading zeros: `lenient_data` does the same, with a warning.

    `random` names parameters to integrate out as random effects, with the template's penalty as their density.

        fit = ad.load_tpl("catage.tpl").fit()
    """
    path = find_file(path, Path()) or Path(path)
    written = Path(tempfile.mkdtemp(prefix="admbpy-") if output is None else output)
    files = Files(path.parent if folder is None else Path(folder), written, write_anywhere, screen)
    files.lenient = lenient_data
    if output is None:
        weakref.finalize(files, shutil.rmtree, written, ignore_errors=True)
    starts = os.fspath(start) if isinstance(start, (str, os.PathLike)) else start
    data, random = (
        None if data is None else os.fspath(data),
        [random] if isinstance(random, str) else list(random),
    )
    options: dict[str, Any] = {"arguments": list(arguments), "lenient_data": lenient_data, "random": random}
    again = partial(load_tpl, path.absolute(), data, starts, folder=files.folder.absolute(), **options)
    session = Session(path, files, arguments, data, starts)
    return TemplateModel(LoadedProblem(session, random, None if write_anywhere else again))


class DeclaredParameter(NamedTuple):
    """A parameter, a random effect, or one member of an `init_*_vector` collection."""

    name: str
    label: str
    """As a .par file has it: the name, or `name[2]` for a member."""
    span: slice
    """Its place in x, or in u if it is random."""
    rows: tuple[int, ...] | None
    """The length of each line that it takes in a .par file, or None for a number."""
    lower: float
    upper: float
    phase: int
    """1 or more, or negative for never."""
    dev: bool
    """An `init_bounded_dev_vector`.

    Its values in x are free, as in ADMB; the template sees them less their mean, and the component "dev
    vector means" of the objective keeps that mean at 0.
    """
    random: bool


class TemplateModel:
    """A template with its data.

    `fit` is all that most users need; the rest lets a caller follow ADMB's steps.

    `x` holds every parameter, estimated or not, and `u` every random effect, flat and in the order declared.
    The template's variables persist from call to call, as in ADMB, so one model serves one thread.
    """

    def __init__(self, problem: LoadedProblem) -> None:
        self._session = session = problem.session
        self._machine = session.machine
        self.problem = problem
        self.name = self.problem.name
        self.output = session.machine.files.output
        self.convergence_criteria = session.runtime_list("convergence_criteria")
        self.maximum_function_evaluations = [
            int(min(n, 1e9)) for n in session.runtime_list("maximum_function_evaluations")
        ]
        self.declarations = self._declarations()
        self.profiled = {
            variable.name: (variable.step_size, variable.step_number)
            for variable in self._machine.reported()
            if variable.declared and variable.declared.role == "likeprof"
        }
        """Each `likeprof_number`, with its step size and number of steps."""
        self._machine.set_phase(self.problem.last_phase, self.problem.last_phase)

    def _declarations(self) -> list[DeclaredParameter]:
        found, used = [], {False: 0, True: 0}
        for each in self._machine.estimated:
            span = slice(used[each.random], used[each.random] + len(each.cells))
            used[each.random] = span.stop
            rows = None if type(each.storage) is tuple else tuple(map(len, each.storage.vectors()))
            facts = (each.lower, each.upper, each.phase, each.dev, each.random)
            found.append(DeclaredParameter(each.label.partition("[")[0], each.label, span, rows, *facts))
        return found

    @property
    def prefix(self) -> Path:
        """The folder and NAME of the output files. A template can change NAME through `adprogram_name`."""
        return self._session.prefix()

    def run_own_mceval(self) -> bool:
        """Run the template's own `function_minimizer::mcmc_eval`, if it has one. Returns whether it has."""
        return self._session.run_own_mceval()

    @property
    def sources(self) -> list[Path]:
        """The template and the files that it includes."""
        return list(self._session.source.files)

    @property
    def flags_read(self) -> frozenset[str]:
        """The flags that the template has looked for with `option_match` so far."""
        return frozenset(self._machine.flags_read)

    @property
    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """x and u as the last evaluation left them, for a .par file. Dev vectors are centred."""
        return self.problem.values

    @property
    def report_error(self) -> TemplateError | None:
        return self.problem.report_error

    @property
    def report_text(self) -> str:
        """What the REPORT_SECTION wrote to `report` when it last ran."""
        return self.problem.report_text

    def fit(
        self,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        *,
        optimizer: Literal["bfgs", "lbfgs"] = "bfgs",
        max_evaluations: int | None = None,
        hessian: Literal["auto", "exact", "differences", "none"] = "auto",
        integration: Any = None,
        engine: Engine = "auto",
        search: Choice = "auto",
    ) -> Fit:
        """Minimise the objective phase by phase, and compute standard errors.

        `search` is "admb" for one that takes ADMB's steps, "own" for admbpy's, or "both" to keep the lower
        optimum. "auto" is "both", but leaves ours out if the model is slow. The other options are `Model.fit`'s.

        Elements are labelled by the template's own indices. Whatever the RUNTIME_SECTION says, the last phase
        goes on until it has converged. The REPORT_SECTION runs after each phase; the FINAL_SECTION does not run.
        """
        start, fixed = copy.deepcopy(dict(start or {})), copy.deepcopy(dict(fixed or {}))
        settings = Settings(start, fixed, optimizer, max_evaluations, hessian, integration, engine=engine)
        return fit_of(self.find_optimum(replace(settings, search=search)))

    def find_optimum(
        self, settings: Settings, each_phase: Callable[[Optimum], None] | None = None
    ) -> Optimum:
        """The engine's `find_optimum`, from a fresh state. Only the last phase's stage has the reports.

        After each phase the template is evaluated and its REPORT_SECTION run; `each_phase` then finds the
        results in `values` and `report_text`. An error in the last report is only a warning, and
        `report_error`.
        """
        return self.problem.whole_fit(settings, each_phase)

    def evaluate(self, x: np.ndarray, u: np.ndarray, mode: Literal["fit", "sd", "mceval"] = "fit") -> float:
        """Run the PROCEDURE_SECTION once, with its output, in the current phase (the last, outside a fit).

        `mode` makes `sd_phase()` or `mceval_phase()` true. Returns the template's objective: the joint one if
        there are random effects, and without the dev vectors' penalty.
        """
        sizes = (self.problem.parameters.size, self.problem.random.size)
        if (len(x), len(u)) != sizes:
            raise ModelError(f"{self.name} has {sizes[0]} parameter values and {sizes[1]} random effects.")
        self._machine.sd_phase, self._machine.mceval_phase = mode == "sd", mode == "mceval"
        try:
            return self.problem.evaluate(x, u)
        finally:
            self._machine.sd_phase = self._machine.mceval_phase = False

    def report(self, gradient: np.ndarray | None = None) -> str:
        """Run the REPORT_SECTION on what `evaluate` left, and return the text of the .rep file.

        `gradient`, of the active parameters, is what the template sees as `gradients` and `gmax`.
        """
        return self.problem.report(gradient)

    def final(self, standard_errors: np.ndarray | None = None) -> None:
        """Run the FINAL_SECTION on what `evaluate` left. In ADMB, that is an evaluation in mode "sd".

        `standard_errors`, of all reports in the order of `problem.reports`, are what it sees as `name.sd`.
        """
        if standard_errors is not None:
            self._session.set_standard_errors(np.asarray(standard_errors, float).tolist())
        self._session.run("FINAL")
