"""A procedure is traced once into a graph, which every later model of its kind reuses.

Data and the phase are arguments of the graph, so new values compile nothing. Those whose values Python needs
(for `if`, `range` or NumPy) are found by trial and baked in; the trace then holds only for those values.
"""

import contextlib
import hashlib
import warnings
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import AdmbpyError, AdmbpyWarning, ModelError
from admbpy.core.parameters import Vector
from admbpy.graph import jax_internals
from admbpy.graph.graph import Graph, digest
from admbpy.graph.outputs import GraphOutputs, places
from admbpy.model import mistakes
from admbpy.model.base import Template
from admbpy.model.bound import bound_of, execute
from admbpy.model.fingerprint import Fingerprint
from admbpy.model.run import LAST_PHASE, PHASE, Draw, Report, Run
from admbpy.xla.graph_joint import GraphJoint
from admbpy.xla.program import Array, Joint, Program

_KEPT = 64
_traces: OrderedDict[Hashable, list["ModelProgram"]] = OrderedDict()


class ModelProgram(Program):
    """A traced procedure. Its inputs are a dict holding the data and phase named in `arguments`."""

    def __init__(self, source: "Source", static: frozenset[str], eager: bool) -> None:
        self._source, self._eager = source, eager
        self.static = static
        self.arguments = sorted(source.traceable - static)
        examples = (
            [source.values[name] for name in self.arguments],
            source.parameters.start,
            source.random.start,
        )
        runs: list[Run] = []
        observed: list[str] = []

        def traced(values: list[Array], x: Array, u: Array) -> GraphOutputs[Array]:
            run = self._run(x, u, dict(zip(self.arguments, values, strict=True)), None)
            runs.append(run)
            observed.extend(term.name for term in run.terms if term.kind == "observe")
            return _results(run, observed)

        closed = jax.make_jaxpr(traced)(*examples)
        (run,) = runs
        graph = Graph.of(closed)
        mistakes.check_broadcasts(graph, graph.inputs[-2:])
        gappy = [var for var, value in zip(graph.inputs, examples[0], strict=False) if _has_gaps(value)]
        gappy += [var for var, value in graph.known.items() if _has_gaps(value)]
        if gappy:
            shielded = graph.shielded(gappy, graph.inputs[-2:])
            closed = jax.make_jaxpr(lambda values, x, u: shielded(*values, x, u))(*examples)

        self.graph = Graph.of(closed)
        """A function of (*arguments, x, u)."""
        self.places = places(len(run.terms), len(observed))
        """The position of each of the graph's outputs."""
        self.baked = run.baked
        self.components = tuple(run.components)
        self.terms = tuple((term.kind, term.name) for term in run.terms)
        self.doubts = tuple(run.flags)
        self.penalties = frozenset(name for kind, name in self.terms if kind == "penalty")
        self.observed = tuple(observed)
        self.processes = tuple(name for kind, name in self.terms if kind == "process")
        self.supports = {name: run.distributions[name].support for name in observed}
        self.reports = {
            name: Report(jax.ShapeDtypeStruct(r.value.shape, float), *r[1:])
            for name, r in run.reports.items()
        }
        self.unreported_posfun = run.used_posfun and not self.penalties
        names = (self.arguments, self.terms, [(name, r.value.shape) for name, r in self.reports.items()])
        kinds = [type(each).__qualname__ for each in run.distributions.values()]
        identity = repr((digest(closed), source.fingerprint.code_digest(), names, kinds, source.layout))
        self.key = hashlib.sha256(identity.encode()).hexdigest()

    def bind(self, inputs: Mapping[str, Array]) -> Joint:
        return GraphJoint(self.graph, self.places, [inputs[name] for name in self.arguments])

    def run(self, x: Array, u: Array, inputs: Mapping[str, Array], draw: Draw | None = None) -> Run:
        """Run the procedure itself again, under a trace, for its distributions: to simulate, or for residuals."""
        if Fingerprint(self._source.model, Template).value != self._source.fingerprint.value:
            again = ModelProgram(self._source, self.static, self._eager)
            if again.key != self.key:
                raise ModelError(
                    "The model, or a variable that it reads, has changed since this fit. Fit it again."
                )
        return self._run(x, u, inputs, draw)

    def _run(self, x: Array, u: Array, inputs: Mapping[str, Array], draw: Draw | None) -> Run:
        source = self._source
        values = {**inputs, **source.parameters.unpack(x), **source.random.unpack(u)}
        constants = {name: _plain(value) for name, value in source.values.items() if name not in inputs}
        run = Run(bound_of(source.model).data, values, constants, draw)
        source.last_read[:] = [run.read]
        with jax.ensure_compile_time_eval() if self._eager else contextlib.nullcontext():
            execute(source.model, run)
        return run

    def holds_for(self, source: "Source") -> bool:
        return all(
            _same(
                value,
                bound_of(source.model).data.labels(name[7:])
                if name.startswith("labels ")
                else source.values[name],
            )
            for name, value in self.baked.items()
        )


@dataclass
class Source:
    """What a trace is made from."""

    model: Template
    parameters: Vector
    random: Vector
    values: dict[str, Any]
    """The data, `current_phase` and `last_phase`."""
    fingerprint: Fingerprint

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
        self.last_read: list[dict[str, None]] = []


def program_for(source: Source) -> ModelProgram:
    shapes = tuple(
        (name, value.shape, value.dtype, _has_gaps(value)) if name in source.traceable else name
        for name, value in source.values.items()
    )
    key = (
        source.fingerprint.value,
        source.layout,
        shapes,
        tuple(bound_of(source.model).data.lengths.items()),
    )
    family = _traces.setdefault(key, [])
    _traces.move_to_end(key)
    if len(_traces) > _KEPT:
        _traces.popitem(last=False)
    program = next((program for program in family if program.holds_for(source)), None)
    if program is None:
        program = _trace(source, family[0].static if family else frozenset())
        family[:] = [program, *family[: _KEPT - 1]]
    if program.unreported_posfun:
        warnings.warn(
            "The model uses `posfun`, but never calls `self.penalty(name, weight * penalty)`. "
            "A fit that depends on the floor will not be reported as such.",
            AdmbpyWarning,
            stacklevel=2,
        )
    return program


def _trace(source: Source, hint: frozenset[str]) -> ModelProgram:
    jax_internals.use_64_bits()
    counts = frozenset(
        name
        for name in source.traceable - {PHASE, LAST_PHASE}
        if source.values[name].ndim == 0 and source.values[name].dtype.kind in "bi"
    )

    def trials() -> Iterator[tuple[frozenset[str], bool]]:
        yield hint, False
        read = [name for name in reversed(source.last_read[0]) if name in source.traceable - counts]
        yield counts, False
        yield counts | {PHASE, LAST_PHASE}, False
        for name in read:
            yield counts | {name}, False
        yield source.traceable, False
        yield source.traceable, True

    failures: dict[tuple[frozenset[str], bool], Exception] = {}
    for static, eager in trials():
        if (static, eager) in failures:
            continue
        try:
            program = ModelProgram(source, static, eager)
        except AdmbpyError as error:
            raise mistakes.translate(error) from None
        except Exception as error:
            failures[static, eager] = error
            continue
        spare = sorted((static & program.baked.keys()) - counts) if failures else []
        for name in spare if len(spare) > 1 else []:
            with contextlib.suppress(Exception):
                program = ModelProgram(source, program.static.intersection(program.baked) - {name}, eager)
        return program
    last = failures[source.traceable, True]
    raise mistakes.translate(last) from last


def _results(run: Run, observed: list[str]) -> GraphOutputs[Array]:
    if not run.components:
        raise ModelError(
            "The model has no likelihood. Call `self.observe`, `self.process` or `self.add_nll`."
        )
    components = list(run.components.values())
    reports = [report.value.ravel() for report in run.reports.values()]
    supports = [run.distributions[name].in_support(jnp.asarray(run.value(name))) for name in observed]
    return GraphOutputs(
        value=sum(components[1:], components[0]),
        components=jnp.stack(components),
        reports=jnp.concatenate(reports) if reports else jnp.zeros(0),
        flags=jnp.array(list(run.flags.values()), bool),
        supported=jnp.array([True, *(support.all() for support in supports)]).all(),
        terms=[term.values for term in run.terms],
        supports=supports,
    )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def _has_gaps(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.float64 and bool(np.isnan(np.asarray(value)).any())


def _same(a: Any, b: Any) -> bool:
    a, b = np.asarray(a), np.asarray(b)
    return a.dtype.kind == b.dtype.kind and np.array_equal(a, b, equal_nan=a.dtype.kind == "f")
