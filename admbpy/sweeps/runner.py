"""Running a job in chunks: on this machine's cores, on its accelerators or on a Dask cluster."""

import contextlib
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from admbpy import __version__
from admbpy.sweeps import store
from admbpy.sweeps.job import Job, RunOptions
from admbpy.sweeps.outcome import whole_fit
from admbpy.sweeps.record import Header, SweepRecord
from admbpy.sweeps.worker import Chunk, Worker

_CHUNK_BYTES = 1 << 22
_QUIET_SECONDS = 2.0
"""Work that ends sooner shows no progress bar."""


class Place(NamedTuple):
    """Somewhere that chunks run."""

    submit: Callable[[int, int], Any]
    """(start, stop) -> a future of a `Chunk`."""
    workers: Callable[[], int]
    seconds: float
    """How long a chunk should take: enough to dwarf its overhead, and little to lose."""


def run(kind: str, model: str, job: Job, options: RunOptions) -> SweepRecord:
    """Run whichever of the job's replicates are not yet stored at the options' `path`."""
    signature = [*job.origin.x.tolist(), *job.signature]
    header: Header = {
        "kind": kind,
        "model": model,
        "n": job.n,
        "seed": job.seed,
        "engine": job.engine,
        "options": job.options,
        "notes": list(job.notes),
        "versions": {"admbpy": __version__, "jax": jax.__version__, "numpy": np.__version__},
        "identity": job.origin.identity(),
        "signature": [value if np.isfinite(value) else None for value in signature],
    }
    columns, base = job.base.columns, job.base.rows[0]
    sink = (
        store.Memory(header, columns, base)
        if options.path is None
        else store.Folder(options.path, header, columns, base)
    )
    try:
        if sink.done < job.n:
            title = f"{model} {kind}"
            with _place(job, options) as place, _bar(title, sink.done, job.n, options.progress) as bar:
                for chunk in _chunks(place, sink.done, job.n, options.chunk, columns.width, job.least):
                    sink.add(chunk.rows, chunk.messages)
                    bar.update(len(chunk.rows))
            if (
                job.origin.is_template
            ):  # Leave its variables, and any files that it writes, as the base fit did.
                whole_fit(job.origin.problem, job.origin.settings)
    finally:
        record = sink.close()
    return record


def _chunks(place: Place, start: int, n: int, fixed: int | None, width: int, first: int) -> Iterator[Chunk]:
    """In order. Only a few are under way at once, so memory does not grow with `n`."""
    pending: deque[Any] = deque()
    size, largest = first, max(1, _CHUNK_BYTES // (8 * width))
    try:
        while pending or start < n:
            workers = place.workers()
            while start < n and len(pending) < (3 * workers if workers > 1 else 1):
                share = -(-(n - start) // workers)
                stop = min(n, start + (fixed or min(size, share)))
                pending.append(place.submit(start, stop))
                start = stop
            chunk = block, _, seconds, least = pending[0].result()
            pending.popleft()
            # A chunk that finishes too soon proves little about one far larger.
            size = int(
                np.clip(len(block) * place.seconds / max(seconds, 1e-9), 1, min(16 * len(block), largest))
            )
            size = max(size, least)
            yield chunk
    finally:
        for future in pending:
            future.cancel()


@contextlib.contextmanager
def _place(job: Job, options: RunOptions) -> Iterator[Place]:
    if options.client is not None:
        from admbpy.sweeps import cluster

        yield Place(*cluster.connect(options.client, job), seconds=2.0)
        return
    worker = Worker(job, options.devices)
    workers = 1 if job.serial else options.workers or (_cores() if worker.devices is None else 1)
    if job.origin.is_template and workers > 1:
        from admbpy.sweeps.processes import Processes

        # Copies take seconds to load, so a short sweep does without them unless they were asked for.
        with contextlib.closing(Processes(worker, workers, 0.0 if options.workers else 1.0)) as processes:
            yield Place(processes.submit, lambda: workers, 0.25)
        return
    if workers == 1:

        def now(start: int, stop: int) -> Future[Any]:
            future: Future[Any] = Future()
            future.set_result(worker.run(start, stop))
            return future

        yield Place(now, lambda: 1, 0.25)
        return
    # Both engines run without Python's lock, so threads use every core and share one back end.
    pool = ThreadPoolExecutor(workers, "admbpy-sweep")
    try:
        yield Place(lambda start, stop: pool.submit(worker.run, start, stop), lambda: workers, 0.25)
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    """Those that this process may use, which under a batch scheduler are not all the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _bar(title: str, done: int, n: int, shown: bool) -> tqdm:
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        desc=title,
        initial=done,
        total=n,
        unit=" replicates",
        delay=_QUIET_SECONDS,
        mininterval=0.2 if watched else 10.0,
        disable=not shown or sys.stderr is None,
    )
