"""Running a job in chunks: on this machine's cores, on its accelerators or on a Dask cluster."""

import contextlib
import os
import secrets
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from admbpy import __version__
from admbpy.core import storage
from admbpy.core.errors import AdmbpyError, suggest
from admbpy.sweeps import batches, store
from admbpy.sweeps.job import Job
from admbpy.sweeps.origin import whole_number

_CHUNK_BYTES = 1 << 22
_QUIET_SECONDS = 2.0
"""Work that ends sooner shows no progress bar."""


@dataclass(frozen=True)
class Options:
    """`admbpy.results.fit_sweeps.Running` describes them."""

    keep: str | Sequence[str] | None = None
    path: storage.PathLike | None = None
    workers: int | None = None
    client: Any = None
    devices: Sequence[Any] | None = None
    chunk: int | None = None
    progress: bool = True

    @classmethod
    def of(cls, given: Any) -> "Options":
        known = [field.name for field in fields(cls)]
        for name, value in given.items():
            if name not in known:
                raise AdmbpyError(f"`{name}` is not an option of this sweep.{suggest(name, known)}")
            if name in ("workers", "chunk") and value is not None:
                whole_number(name, value)
        options = cls(**given)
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
        return options

    def seed(self, given: int | None) -> int:
        """Without one, that of the sweep being resumed, or else a fresh one."""
        if given is None:
            stored = store.stored_seed(self.path)
            return secrets.randbits(32) if stored is None else stored
        if whole_number("seed", given, 0) >= 1 << 63:
            raise AdmbpyError(f"`seed` must be below 2**63, not {given}.")
        return int(given)


class Place(NamedTuple):
    """Somewhere that chunks run."""

    submit: Callable[[int, int], Any]
    """(start, stop) -> a future of what `timed` returns."""
    workers: Callable[[], int]
    seconds: float
    """How long a chunk should take: enough to dwarf its overhead, and little to lose."""


def run(job: Job, n: Any, options: Options) -> store.Record:
    header = {
        "kind": job.kind,
        "model": job.model,
        "n": whole_number("n", n),
        "seed": job.seed,
        "options": job.options,
        "notes": job.notes,
        "versions": {"admbpy": __version__, "jax": jax.__version__, "numpy": np.__version__},
        "identity": job.origin.identity(),
        "signature": [value if np.isfinite(value) else None for value in job.signature],
    }
    sink: store.Memory | store.Folder
    if options.path is None:
        sink = store.Memory(header, job.layout, job.base_row)
    else:
        sink = store.Folder(options.path, header, job.layout, job.base_row)
    try:
        if sink.done < n:
            with _place(job, options) as place, _bar(job, sink.done, n, options.progress) as bar:
                for block in _chunks(place, sink.done, n, options.chunk, job.layout.width):
                    sink.add(block)
                    bar.update(len(block))
            job.finish()
    finally:
        record = sink.close()
    return record


def timed(job: Job, start: int, stop: int, devices: batches.Devices) -> tuple[np.ndarray, float, int]:
    """The rows, the seconds that they took, and how many a vectorised batch would have done in that time."""
    began, least = time.perf_counter(), batches.capacity(1, devices) if devices and job.vectorised else 1
    return job.run(start, stop, devices), time.perf_counter() - began, least


def accelerators() -> batches.Devices:
    return None if jax.default_backend() == "cpu" else jax.local_devices()


def _chunks(place: Place, start: int, n: int, fixed: int | None, width: int) -> Iterator[np.ndarray]:
    """In order. Only a few are under way at once, so memory does not grow with `n`."""
    pending: deque[Any] = deque()
    size, largest = 1, max(1, _CHUNK_BYTES // (8 * width))
    try:
        while pending or start < n:
            workers = place.workers()
            while start < n and len(pending) < (3 * workers if workers > 1 else 1):
                share = -(-(n - start) // workers)
                stop = min(n, start + (fixed or min(size, share)))
                pending.append(place.submit(start, stop))
                start = stop
            block, seconds, least = pending[0].result()
            pending.popleft()
            # A chunk that finishes too soon proves little about one far larger.
            size = int(
                np.clip(len(block) * place.seconds / max(seconds, 1e-9), 1, min(16 * len(block), largest))
            )
            size = max(size, least)
            yield block
    finally:
        for future in pending:
            future.cancel()


@contextlib.contextmanager
def _place(job: Job, options: Options) -> Iterator[Place]:
    if options.client is not None:
        from admbpy.sweeps import cluster

        yield Place(*cluster.connect(options.client, job), seconds=2.0)
        return
    devices = options.devices or accelerators()
    if devices is None:
        job.prepare()
    workers = 1 if job.serial else options.workers or (_cores() if devices is None else 1)
    if workers == 1:

        def now(start: int, stop: int) -> Future[Any]:
            future: Future[Any] = Future()
            future.set_result(timed(job, start, stop, devices))
            return future

        yield Place(now, lambda: 1, 0.25)
        return
    # Compiled code runs without Python's lock, so threads use every core and share one compilation.
    pool = ThreadPoolExecutor(workers, "admbpy-sweep")
    try:
        yield Place(lambda start, stop: pool.submit(timed, job, start, stop, devices), lambda: workers, 0.25)
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    """Those that this process may use, which under a batch scheduler are not all the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _bar(job: Job, done: int, n: int, shown: bool) -> tqdm:
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        desc=f"{job.model} {job.kind}",
        initial=done,
        total=n,
        unit=" replicates",
        delay=_QUIET_SECONDS,
        mininterval=0.2 if watched else 10.0,
        disable=not shown or sys.stderr is None,
    )
