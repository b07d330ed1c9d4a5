"""Memory, long waits and forked workers."""

import multiprocessing
import os
import subprocess
import sys
import time
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad
from admbpy.core import memory, progress


class Means(ad.Model):
    y = ad.Data("group")
    mean = ad.Parameter(0.0, "group")

    def procedure(self):
        self.observe("y", ad.Normal(self.mean, 1.0))


def test_lbfgs_allocates_no_square_matrix():
    y = np.linspace(1, 2, 3000)
    tracemalloc.start()
    try:
        fit = Means(y=y).fit(optimizer="lbfgs", hessian="none")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(fit.estimate("mean"), y, atol=1e-5)
    assert peak < len(y) ** 2 * 8


@pytest.mark.skipif(memory.available() == np.inf, reason="this system does not say how much memory it has")
def test_a_fit_too_large_for_the_machine_is_refused_with_advice():
    with pytest.raises(ad.AdmbpyError, match="not enough memory to fit Means.*GB.*lbfgs"):
        Means(y=np.ones(1_000_000)).fit()


@pytest.mark.parametrize("allocate", [np.empty, lambda size: jnp.ones(size).block_until_ready()])
def test_a_failed_allocation_is_an_error_with_advice(allocate):
    with (
        pytest.raises(MemoryError, match="to try. Ask for less.") as caught,
        memory.needing("try", "Ask for less."),
    ):
        allocate(2**56)
    assert isinstance(caught.value, ad.AdmbpyError)


def test_a_long_wait_says_once_what_it_is_for(monkeypatch, capsys):
    monkeypatch.delenv("ADMBPY_QUIET", raising=False)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.05)
    with progress.quiet(), progress.doing("hiding"):
        time.sleep(0.1)
    said, limit = "", time.monotonic() + 30
    with progress.doing("fitting"), progress.doing("compiling"):
        while not said.endswith("compiling.\n") and time.monotonic() < limit:
            time.sleep(0.01)
            said += capsys.readouterr().err
        time.sleep(0.15)
    assert said + capsys.readouterr().err == "admbpy is compiling.\n"


FORKING = """
import multiprocessing, admbpy as ad, jax.numpy as jnp, numpy as np

class Mean(ad.Model):
    y, mu = ad.Data("i"), ad.Parameter(0.0)
    def procedure(self):
        self.observe("y", ad.Normal(self.mu, 1.0))

def work(n):
    try:
        return round(Mean(y=np.arange(float(n))).fit(engine="xla").estimate("mu") if n else jnp.ones(7).sum(), 6)
    except ad.AdmbpyError as error:
        return "spawn" in str(error)

work(3)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(work, [3, 5, 0]).get(60))
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_a_forked_worker_runs_what_is_compiled_and_refuses_the_rest():
    environment = {**os.environ, "ADMBPY_CACHE": "off"}
    done = subprocess.run(
        [sys.executable, "-c", FORKING], capture_output=True, text=True, env=environment, timeout=120
    )
    assert done.stdout.strip() == "[1.0, True, True]", done.stderr
