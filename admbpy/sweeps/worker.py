"""What a thread, or a cluster's worker, does with one chunk of a job."""

import time
from typing import NamedTuple

import numpy as np

from admbpy.sweeps.engines import Devices, Route, accelerators, route_for
from admbpy.sweeps.job import Job


class Chunk(NamedTuple):
    rows: np.ndarray
    messages: dict[int, str]
    seconds: float
    least: int
    """How many replicates would have taken no longer."""


class Worker:
    """Runs a job on these devices, or else on whatever this machine has. Threads may share one."""

    def __init__(self, job: Job, devices: Devices = None) -> None:
        self.job = job
        self.devices = (devices or accelerators()) if job.engine == "xla" else None
        self.route: Route = route_for(job.engine, self.devices)
        for prepare in job.prepare:
            prepare(self.route)

    def run(self, start: int, stop: int) -> Chunk:
        began, block = time.perf_counter(), self.job.run(start, stop, self.route)
        least = self.route.capacity(1) if self.devices and self.job.vectorised else self.job.least
        return Chunk(block.rows, block.messages, time.perf_counter() - began, least)
