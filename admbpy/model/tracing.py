"""A procedure is traced into a graph, whose arguments are the data, the phase, the parameters and the effects.

Data whose values Python needs (for `if`, `range` or NumPy) are found by trial and become constants; the trace then
holds only for those values. Every newly built model is traced afresh. It shares its traces with the copies that
`replace` makes, and what is compiled is shared by all traces with the same `key`.
"""

import contextlib
import hashlib
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.core.errors import AdmbpyError, AdmbpyWarning, ModelError
from admbpy.core.memo import Memo
from admbpy.core.parameters import Vector
from admbpy.graph import jax_internals
from admbpy.graph.graph import Graph
from admbpy.graph.outputs import GraphOutputs, places
from admbpy.model import assumptions, mistakes
from admbpy.model.base import Template
from admbpy.model.bound import bound_of, execute
from admbpy.model.data import is_sparse
from admbpy.model.declarations import REQUIRED, Data
from admbpy.model.distributions import Distribution
from admbpy.model.fingerprint import Fingerprint, is_library_class
from admbpy.model.graph_program import GraphProgram, guarded, has_gaps
from admbpy.model.mesh import Mesh
from admbpy.model.run import LAST_PHASE, PHASE, Draw, Run
from admbpy.model.trace_key import TraceKey

_VERSIONS_KEPT = 64
"""Of one model's traces that differ only in their constants."""


class Trial(NamedTuple):
    """A way to trace a procedure."""

    constants: frozenset[str] = frozenset()
    """The inputs that it reads as NumPy values."""
    eager: bool = False
    """Whether `jax.numpy` computes at once on those. It is the last resort, as each such operation is compiled."""


_last_trials: Memo[list[Trial]] = Memo(64)
"""The trial that last worked for models like this one, which is tried first."""


@dataclass
class TraceInputs:
    """What a trace is made from."""

    model: Template
    parameters: Vector
    random: Vector
    values: dict[str, Any]
    """The data, `current_phase` and `last_phase`."""
    fingerprint: Fingerprint
    last_read: dict[str, None] = field(default_factory=dict, init=False)
    """The names that the latest run read, in order, even if it failed."""

    def __post_init__(self) -> None:
        self.traceable = frozenset(
            name
            for name, value in self.values.items()
            if isinstance(value, np.ndarray) and value.dtype.kind in "bif"
        )
        self.layout = tuple(
            tuple(
                (
                    name,
                    b.quantity.shape,
                    b.sum_to_zero,
                    None if b.groups is None else tuple(b.groups.tolist()),
                )
                for name, b in vector.blocks.items()
            )
            for vector in (self.parameters, self.random)
        )

    def run(self, x: Array, u: Array, inputs: Mapping[str, Array], eager: bool, **hooks: Any) -> Run:
        """One pass through the procedure, under a trace. Data that are not in `inputs` are constants."""
        values = {**inputs, **self.parameters.unpack(x), **self.random.unpack(u)}
        constants = {name: _plain(value) for name, value in self.values.items() if name not in inputs}
        run = Run(bound_of(self.model).data, values, constants, **hooks)
        self.last_read = run.read
        with jax.ensure_compile_time_eval() if eager else contextlib.nullcontext():
            execute(self.model, run)
        return run

    def trace(self, trial: Trial) -> tuple[Graph, Run, TraceKey]:
        """The procedure as a function of (*arguments, x, u), where the arguments are in the order of their names."""
        arguments = sorted(self.traceable - trial.constants)
        runs: list[Run] = []

        def traced(values: list[Array], x: Array, u: Array) -> GraphOutputs[Array]:
            runs.append(self.run(x, u, dict(zip(arguments, values, strict=True)), trial.eager))
            results = _results(runs[0])
            _trace_other_methods(runs[0], self.fingerprint.has_own_distribution)
            return results

        with jax_internals.tracing_afresh():
            examples = [self.values[name] for name in arguments]
            closed = jax.make_jaxpr(traced)(examples, self.parameters.start, self.random.start)
            graph = Graph.of(closed)
            return graph.only(range(len(graph.outputs))), runs[0], TraceKey(closed)


class ModelProgram(GraphProgram):
    """A traced procedure, whose arguments are data and the phase."""

    def __init__(self, source: TraceInputs, trial: Trial) -> None:
        self._source, self.trial = source, trial
        self.arguments = sorted(source.traceable - trial.constants)
        graph, run, traced = source.trace(trial)
        self._as_written, self._digest = graph, traced.digest
        mistakes.check_broadcasts(graph, graph.inputs[-2:])
        mistakes.warn_of_carets(source.fingerprint.code())
        self._gappy = gappy = [has_gaps(source.values[name]) for name in self.arguments]
        self.graph, shielded = guarded(graph, gappy)
        self.observed = tuple(run.observed)
        self.places = places(len(run.terms), len(self.observed))
        self.baked = run.baked
        """The constants and labels that were read: the trace holds only for these."""
        self.components = tuple(run.components)
        self.terms = tuple((term.kind, term.name) for term in run.terms)
        self.doubts, self.cautions = tuple(run.flags), tuple(run.cautions)
        self.penalties = frozenset(name for kind, name in self.terms if kind == "penalty")
        self.processes = tuple(name for kind, name in self.terms if kind == "process")
        self.supports = {name: run.distributions[name].support for name in self.observed}
        self.reports = {
            name: report._replace(value=jax.ShapeDtypeStruct(report.value.shape, float))
            for name, report in run.reports.items()
        }
        self.unreported_posfun = run.used_posfun and not self.penalties
        self._series, self._labels_read = tuple(run.series), frozenset(run.labels_read)
        self._has_indexing = graph.has_indexing
        self._wrapped_constants = tuple(self._constants_that_wrap())

        names = (self.arguments, self.terms, [(name, r.value.shape) for name, r in self.reports.items()])
        # Simulation runs the procedure again, so it depends on more of the code than the graph shows.
        code = (
            source.fingerprint.code_digest(),
            [type(each).__qualname__ for each in run.distributions.values()],
        )
        identity = (
            traced.digest,
            shielded and gappy,
            names,
            code,
            source.layout,
            traced.calls_python and uuid.uuid4(),
        )
        self.key = hashlib.sha256(repr(identity).encode()).hexdigest()

    def run(
        self,
        x: Array,
        u: Array,
        inputs: Mapping[str, Array],
        draw: Draw | None = None,
        then: Callable[[Any, Run], None] | None = None,
    ) -> Run:
        """Run the procedure itself again, under a trace: to simulate, for residuals, or for its dynamics."""
        # The caller may be tracing for several devices, which would add operations of its own.
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            digest = self._source.trace(self.trial)[2].digest
        if digest != self._digest:
            raise ModelError(
                "The model, or a variable that it reads, has changed since this fit. Fit it again."
            )
        with jax_internals.tracing_afresh():
            return self._source.run(x, u, inputs, self.trial.eager, draw=draw, then=then)

    def guarded(self, function: Callable[..., Any], inputs: Mapping[str, Any], *others: Any) -> Graph:
        """`function(inputs, ..., x, u)` as a graph of (*arguments, ..., x, u), with the guards that its own has."""
        values = [inputs[name] for name in self.arguments]
        traced = jax.make_jaxpr(
            lambda values, *rest: function(dict(zip(self.arguments, values, strict=True)), *rest)
        )
        return guarded(Graph.of(traced(values, *others)), self._gappy)[0]

    def holds_for(self, source: TraceInputs) -> bool:
        """Whether a model like the one that was traced has the same constants."""
        data = bound_of(source.model).data
        return all(
            _same(value, data.labels(name.removeprefix("labels ")) if " " in name else source.values[name])
            for name, value in self.baked.items()
        )

    def assumptions(self, model: Template) -> tuple[str, ...]:
        """Warnings about what the procedure assumes of this model's data."""
        data, graph = bound_of(model).data, self._as_written
        loops = frozenset(each.params["length"] for each in graph.equations if each.primitive.name == "scan")
        inputs = dict(zip(graph.inputs, self.arguments, strict=False))
        found = list(assumptions.negative_indices(graph, inputs, data)) if self._has_indexing else []
        found = found or [assumptions.negative_index(name, -1) for name in self._wrapped_constants]
        return (*found, *assumptions.uneven_steps(self._series, loops, self._labels_read, data))

    def _constants_that_wrap(self) -> Iterator[str]:
        """The inputs whose -1 NumPy took for the last group: with that group's code in its place, nothing changes."""
        for name in self.trial.constants & self.baked.keys():
            codes, declared = self.baked[name], bound_of(self._source.model).declarations.get(name)
            if np.array_equal(getattr(declared, "lower", None), -1):  # type: ignore[arg-type]
                continue  # The model says that it expects -1.
            if isinstance(codes, np.ndarray) and codes.dtype.kind == "i" and codes.min(initial=0) == -1:
                other = replace(
                    self._source, values={**self._source.values, name: codes % (codes.max() + 1 or 1)}
                )
                with contextlib.suppress(Exception):
                    if other.trace(self.trial)[2].digest == self._digest:
                        yield name


def program_for(source: TraceInputs) -> ModelProgram:
    """A trace that holds for these inputs: the model's own or a relative's by `replace`, or else a new one."""
    bound = bound_of(source.model)
    shapes = tuple(
        (name, value.shape, value.dtype, has_gaps(value)) if name in source.traceable else name
        for name, value in source.values.items()
    )
    kind = (source.fingerprint.value, source.layout, shapes, tuple(bound.data.lengths.items()))
    versions = bound.traces.get(kind, list)
    program = next((program for program in tuple(versions) if program.holds_for(source)), None)
    if program is None:
        last = _last_trials.get(kind, lambda: [Trial()])
        program = _trace(source, last[0])
        last[0] = Trial(program.trial.constants)
        versions[:] = [program, *versions[: _VERSIONS_KEPT - 1]]
    if program.unreported_posfun:
        warnings.warn(
            "The model uses `posfun`, but never calls `self.penalty(name, weight * penalty)`. "
            "A fit that depends on the floor will not be reported as such.",
            AdmbpyWarning,
            stacklevel=2,
        )
    return program


def _trace(source: TraceInputs, first: Trial) -> ModelProgram:
    """The trace with the fewest constants that trial finds."""
    jax_internals.use_64_bits()
    counts = frozenset(
        name
        for name in source.traceable - {PHASE, LAST_PHASE}
        if source.values[name].ndim == 0 and source.values[name].dtype.kind in "bi"
    )

    # Whole numbers that have a default are the model's settings, such as keys that tie parameters.
    declared = bound_of(source.model).declared(Data)
    settings = frozenset(
        name
        for name in source.traceable & declared.keys()
        if source.values[name].dtype.kind in "bi"
        and declared[name].default is not REQUIRED
        and declared[name].default is not None
    )

    def trials() -> Iterator[Trial]:
        yield first
        read = [name for name in reversed(source.last_read) if name in source.traceable - counts]
        yield Trial(counts)
        yield Trial(counts | {PHASE, LAST_PHASE})
        yield Trial(counts | settings)
        for name in read:
            yield Trial(counts | {name})
        yield Trial(source.traceable)
        yield Trial(source.traceable, eager=True)

    failures: dict[Trial, Exception] = {}
    for trial in trials():
        if trial in failures:
            continue
        try:
            program = ModelProgram(source, trial)
        except AdmbpyError as error:
            raise mistakes.translate(error) from None
        except Exception as error:
            failures[trial] = error
            continue
        spare = sorted((trial.constants & program.baked.keys()) - counts - settings) if failures else []
        for name in spare if len(spare) > 1 else []:
            with contextlib.suppress(Exception):
                fewer = program.trial.constants.intersection(program.baked) - {name}
                program = ModelProgram(source, Trial(fewer, trial.eager))
        return program
    last = failures[Trial(source.traceable, eager=True)]
    raise mistakes.translate(last) from last


def _results(run: Run) -> GraphOutputs[Array]:
    if not run.components:
        raise ModelError(
            "The model has no likelihood. Call `self.observe`, `self.process` or `self.add_nll`."
        )
    components = list(run.components.values())
    reports = [report.value.ravel() for report in run.reports.values()]
    supports = [run.distributions[name].in_support(jnp.asarray(run.value(name))) for name in run.observed]
    return GraphOutputs(
        value=sum(components[1:], components[0]),
        components=jnp.stack(components),
        reports=jnp.concatenate(reports) if reports else jnp.zeros(0),
        flags=jnp.array([*run.flags.values(), *run.cautions.values()], bool),
        supported=jnp.array([True, *(support.all() for support in supports)]).all(),
        terms=[term.values for term in run.terms],
        supports=supports,
    )


def _trace_other_methods(run: Run, nested: bool) -> None:
    """Trace how the user's own distributions simulate and give residuals, for the key alone.

    With `nested`, one of them may be inside a built-in distribution, as in a step of `Markov`.
    """
    for name, each in run.distributions.items():
        holds_others = any(callable(part) or isinstance(part, Distribution) for part in vars(each).values())
        if not is_library_class(type(each)) or (nested and holds_others):
            value = jnp.asarray(run.value(name), float)
            with contextlib.suppress(Exception):
                each.redraw(jax.random.key(0), value)
            for method in (each.predicted, each.cdf, each.residual, each.from_residual):
                with contextlib.suppress(Exception):
                    method(value)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def _same(a: Any, b: Any) -> bool:
    if any(is_sparse(each) or isinstance(each, Mesh) for each in (a, b)):
        return a is b or (type(a) is type(b) and (a.shape, a.tobytes()) == (b.shape, b.tobytes()))
    a, b = np.asarray(a), np.asarray(b)
    return a.dtype.kind == b.dtype.kind and np.array_equal(a, b, equal_nan=a.dtype.kind == "f")
