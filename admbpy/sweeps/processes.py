"""A template's replicates on several cores. Its interpreter holds Python's lock, so each core needs a process."""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import cloudpickle

from admbpy.core import progress
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.sweeps.worker import Chunk, Worker

_COMMAND = [sys.executable, "-P", "-c", "from admbpy.sweeps.processes import serve; serve()"]
_GONE = (OSError, EOFError, ValueError, pickle.UnpicklingError)


class Processes:
    """`worker`, and `count - 1` copies that start after `delay` seconds and join in as soon as they are ready."""

    def __init__(self, worker: Worker, count: int, delay: float) -> None:
        self._worker, self._closed, self._turn = worker, threading.Event(), threading.Lock()
        self._idle: queue.SimpleQueue[subprocess.Popen[bytes] | None] = queue.SimpleQueue()
        self._idle.put(None)
        self._children: list[subprocess.Popen[bytes]] = []
        self._pool = ThreadPoolExecutor(2 * count - 1, "admbpy-sweep")
        self._folder = tempfile.TemporaryDirectory(prefix="admbpy-", ignore_cleanup_errors=True)
        try:
            parcel = cloudpickle.dumps(worker.job)
        except AdmbpyError as reason:
            _warn(reason)
        else:
            for _ in range(count - 1):
                self._pool.submit(self._start, parcel, delay)

    def submit(self, start: int, stop: int) -> Future[Chunk]:
        return self._pool.submit(self._run, start, stop)

    def close(self) -> None:
        with self._turn:
            self._closed.set()
        for child in self._children:
            child.kill()
        self._pool.shutdown(cancel_futures=True)
        for child in self._children:
            with contextlib.suppress(*_GONE):
                child.communicate()
        self._folder.cleanup()

    def _start(self, parcel: bytes, delay: float) -> None:
        self._closed.wait(delay)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": self._folder.name}
        try:
            with self._turn:
                if self._closed.is_set():
                    return
                pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
                child = subprocess.Popen(_COMMAND, stderr=subprocess.DEVNULL, env=environment, **pipes)
                self._children.append(child)
            reason = _ask(child, parcel)
        except _GONE:
            reason = "a process could not be started"
        if reason is None:
            self._idle.put(child)
        elif not self._closed.is_set():
            _warn(reason)

    def _run(self, start: int, stop: int) -> Chunk:
        while (child := self._idle.get()) is not None:
            try:
                chunk: Chunk = _ask(child, (start, stop))
            except _GONE:
                if not self._closed.is_set():
                    _warn("a process ended early, perhaps for lack of memory")
            else:
                self._idle.put(child)
                return chunk
        try:
            if self._closed.is_set():
                raise AdmbpyError("The sweep was stopped.")
            return self._worker.run(start, stop)
        finally:
            self._idle.put(None)


def serve() -> None:
    """In a copy: load the job, say whether that worked, and then run each chunk that is asked for."""
    questions, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr

    def answer(value: object) -> None:
        pickle.dump(value, answers)
        answers.flush()

    with progress.quiet():
        try:
            worker = Worker(pickle.loads(pickle.load(questions)))
        except AdmbpyError as reason:
            return answer(str(reason))
        answer(None)
        while True:
            answer(worker.run(*pickle.load(questions)))


def _ask(child: "subprocess.Popen[bytes]", question: object) -> Any:
    assert child.stdin is not None and child.stdout is not None
    pickle.dump(question, child.stdin)
    child.stdin.flush()
    return pickle.load(child.stdout)


def _warn(reason: object) -> None:
    message = f"The template runs on fewer cores, as {str(reason).rstrip('.')}."
    warnings.warn(message, AdmbpyWarning, stacklevel=2)
