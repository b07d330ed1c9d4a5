"""What a sweep is made from, `Base`, and what it hands to the runner, `Job`."""

import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import jax
import numpy as np

from admbpy.core import storage
from admbpy.core.backend import Engine
from admbpy.core.errors import AdmbpyError, suggest
from admbpy.core.quantities import Quantities, Quantity
from admbpy.graph import equations
from admbpy.inference.results import Results
from admbpy.model.base import Template
from admbpy.search.phases import Optimum
from admbpy.sweeps import store
from admbpy.sweeps.engines import Chosen, Devices, Route, accelerators, choose_engine
from admbpy.sweeps.origin import Origin, whole_number
from admbpy.sweeps.outcome import Outcome
from admbpy.sweeps.rows import Block, Columns


@dataclass(frozen=True)
class RunOptions:
    """`admbpy.results.fit.Running` describes them."""

    keep: str | Sequence[str] | None = None
    path: storage.PathLike | None = None
    engine: Engine = "auto"
    workers: int | None = None
    client: Any = None
    devices: Devices = None
    chunk: int | None = None
    progress: bool = True

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "RunOptions":
        known = [field.name for field in fields(cls)]
        for name, value in given.items():
            if name not in known:
                raise AdmbpyError(f"`{name}` is not an option of this sweep.{suggest(name, known)}")
            if name in ("workers", "chunk") and value is not None:
                whole_number(name, value)
        options = cls(**given)
        if options.engine not in ("auto", "tape", "xla"):
            raise AdmbpyError(f'`engine` must be "auto", "tape" or "xla", not {options.engine!r}.')
        if options.client is not None and (options.workers or options.devices):
            raise AdmbpyError(
                "With a `client`, the cluster decides where replicates run: omit `workers` and `devices`."
            )
        if options.devices is not None and not (
            isinstance(options.devices, Sequence)
            and options.devices
            and all(isinstance(d, jax.Device) for d in options.devices)
        ):
            raise AdmbpyError("`devices` must be a list of JAX devices, such as `jax.devices()`.")
        if options.devices and options.engine == "tape":
            raise AdmbpyError(
                'The tape runs on this machine\'s cores: omit `devices`, or use `engine="xla"`.'
            )
        return options


class Base:
    """The fit that a sweep is made from, and how the user wants it run. It stays in the user's process."""

    def __init__(self, optimum: Optimum, results: Results, running: Mapping[str, Any]) -> None:
        self.optimum, self.results, self.running = optimum, results, RunOptions.of(running)
        self.outcome = Outcome(results.verdict, results, optimum)
        self.origin = Origin.of(optimum)
        keep = self.running.keep
        names = [keep] if isinstance(keep, str) else results.quantities.names if keep is None else list(keep)
        if not names:
            raise AdmbpyError("`keep` is empty. Name the parameters and reported quantities to keep.")
        self.kept = Quantities(results.quantities[name] for name in dict.fromkeys(names))
        self.positions = results.quantities.positions(self.kept.names)
        """Of the kept elements among all."""
        self._stored = store.stored_header(self.running.path)

    @property
    def notes(self) -> list[str]:
        """For a sweep whose results rest on the base fit's being right."""
        if self.outcome.verdict.converged:
            return []
        return ["The base fit has not converged, so neither it nor this sweep can be trusted."]

    def seed(self, given: int | None) -> int:
        """Without one, that of the sweep being resumed, or else a fresh one."""
        if given is None:
            stored = self._stored["seed"] if self._stored else None
            return secrets.randbits(32) if stored is None else stored
        if whole_number("seed", given, 0) >= 1 << 63:
            raise AdmbpyError(f"`seed` must be below 2**63, not {given}.")
        return int(given)

    def on_engine(
        self, fits: int | None = None, varying: Mapping[str, np.dtype] | None = None
    ) -> tuple[Origin, Chosen]:
        """The origin with the sweep's engine in its settings, and that engine.

        `fits` counts the refits to data in which the inputs in `varying` are replaced by values of those types.
        It is None for a sweep of whole fits, which go where the base fit went. A stored sweep keeps its engine,
        whatever its new length.
        """
        asked, origin, varying = self.running.engine, self.origin, varying or {}
        own: Chosen = self.optimum.backend.engine

        def granted(engine: Engine) -> Chosen:
            """An error here, and not in every replicate, if the model has no form on the engine."""
            return origin.on(engine).with_types(varying).minimisation(varying).backend.engine

        if asked != "auto":
            return origin.on(asked), granted(asked)
        if self._stored is not None:
            engine = self._stored["engine"]
        elif fits is None:
            engine = own
        else:
            operations = equations.work(origin.program.graph.only([origin.program.places.value]).equations)
            accelerated = bool(self.running.devices or accelerators())
            engine = choose_engine(own, fits, operations, bool(origin.integrated.any()), accelerated)
            if engine == "tape" and varying:  # Data that serve as indexes, for one, cannot vary on a tape.
                engine = granted("auto")
        # Where the base fit chose the tape itself, a replicate that has no form there may still go to XLA.
        return origin if engine == own == "tape" else origin.on(engine), engine

    def row(self, **sections: Iterable[Quantity]) -> Block:
        """The base fit as a block of one row, with the kept values and then these sections."""
        block = Block(Columns({"value": self.kept, **sections}), -1, 0)
        self.outcome.write(block, 0)
        return block


@dataclass(frozen=True, eq=False)
class Job:
    """A sweep, ready to run here or to be sent to a cluster."""

    origin: Origin
    engine: Chosen
    n: int
    seed: int | None
    base: Block
    """The base fit, in the columns of a replicate."""
    fill: Callable[[Block, Route], None]
    """Computes a block's replicates. Replicate k must depend on the job and on k alone. It may be sent to a
    cluster, so it must not refer to the `Base`."""
    options: Mapping[str, object]
    """As plain JSON, every choice that the rows depend on."""
    notes: Sequence[str] = ()
    """What the reader of the results must know."""
    signature: Sequence[float] = ()
    """Numbers besides the estimates that the rows depend on, which may differ by rounding between machines."""
    prepare: Sequence[Callable[[Route], None]] = ()
    """Each starts compiling something that `fill` will need."""
    model_of: Callable[[int], Template] | None = None
    """Gives the model with the data of one replicate, if replicates have data of their own."""
    vectorised: bool = False
    """Whether nearly all the work is done in batches."""
    least: int = 1
    """The fewest replicates that are worth a task."""
    serial: bool = False
    """Whether replicates must not run side by side in one process."""

    def run(self, start: int, stop: int, route: Route) -> Block:
        block = Block(self.base.columns, start, stop)
        self.fill(block, route)
        return block
