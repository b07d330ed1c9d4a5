"""Chunks on a Dask cluster. The job travels once, by value, and each worker prepares it once."""

import contextlib
import io
import sys
import threading
import uuid
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from admbpy.core.errors import AdmbpyError, ModelError
from admbpy.core.memo import Memo
from admbpy.model.fingerprint import is_library
from admbpy.model.model_problem import ModelProblem, problem_of
from admbpy.sweeps.job import Job
from admbpy.sweeps.worker import Chunk, Worker

_workers: Memo[tuple[Worker, Any]] = Memo(4)
"""In a worker's process: each recent job, with the lock that a serial one runs under."""


def connect(client: Any, job: Job) -> tuple[Callable[[int, int], Any], Callable[[], int]]:
    """A function that submits a chunk, and one that counts the workers, who may come and go."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise AdmbpyError(f"`client` must be a `distributed.Client`, not {type(client).__name__}.")
    if job.origin.is_template:
        raise ModelError("An ADMB template reads files on this machine, so it cannot be sent to a cluster.")
    token = uuid.uuid4().hex
    # A task's result, unlike scattered data, is made again if the worker that held it dies.
    parcel = client.submit(bytes, pack(job), key=f"admbpy-job-{token}")

    def submit(start: int, stop: int) -> Any:
        return client.submit(
            _run, token, parcel, start, stop, key=f"admbpy-chunk-{token}-{start}", priority=-start
        )

    return submit, lambda: max(2, sum(client.nthreads().values()))


def pack(job: Job) -> bytes:
    """The user's own modules go by value, as workers may not be able to import them."""
    pickler = _Pickler(file := io.BytesIO())
    try:
        pickler.dump(job)
    except Exception as error:
        raise ModelError(
            f"{job.origin.problem.name} cannot be sent to the cluster: {error}. The model, and any resampler, must not "
            "refer to open files, connections or the client itself."
        ) from error
    finally:
        for module in pickler.by_value:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.by_value: list[ModuleType] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModelProblem):
            return problem_of, (value.model, value.reml)
        if isinstance(value, type | FunctionType | ModuleType):
            self._consider(value if isinstance(value, ModuleType) else sys.modules.get(value.__module__))
        if isinstance(value, ModuleType):
            return self.dispatch_table[ModuleType](value)
        return super().reducer_override(value)

    def _consider(self, module: ModuleType | None) -> None:
        if module is None or module.__name__.partition(".")[0] in ("admbpy", "__main__"):
            return
        file = getattr(module, "__file__", None)
        installed = is_library(file) or "-packages" in str(file)
        if not installed and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            with contextlib.suppress(ValueError):  # Not imported under that name, so it goes by value anyway.
                cloudpickle.register_pickle_by_value(module)
                self.by_value.append(module)


def _run(token: str, parcel: bytes, start: int, stop: int) -> Chunk:
    worker, turn = _workers.get(token, lambda: (Worker(cloudpickle.loads(parcel)), threading.Lock()))
    with turn if worker.job.serial else contextlib.nullcontext():
        return worker.run(start, stop)
