"""The same replicates on several devices, after a kill, and on a cluster that loses a worker."""

import os
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from sweeps import cases

import admbpy as ad
from admbpy.xla import batches

TESTS = str(Path(__file__).parents[1])


def test_several_devices_give_the_same_replicates_and_a_killed_sweep_resumes(line, tmp_path):
    script = """
        import sys
        from sweeps import cases
        import jax

        assert len(jax.devices()) == 3
        fit = cases.Line(**cases.line_data()).fit()
        fit.bootstrap(10**9, seed=1, devices=jax.devices(), chunk=100, path=sys.argv[1], keep=["slope", "sd"])
    """
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=3"
    environment = {**os.environ, "XLA_FLAGS": flags, "PYTHONPATH": TESTS}
    with subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(script), tmp_path], env=environment
    ) as child:
        try:
            deadline = time.monotonic() + 300
            while not list(tmp_path.glob("rows-*")) and child.poll() is None and time.monotonic() < deadline:
                time.sleep(0.05)
            assert child.poll() is None
        finally:
            child.kill()
    with pytest.warns(UserWarning, match="Only"):
        done = len(ad.load(tmp_path))
    assert done >= 100
    resumed = line.bootstrap(done + 50, seed=1, path=tmp_path, keep=["slope", "sd"])
    # Vectorised sums round differently, so a search may stop a step apart, within its tolerance.
    np.testing.assert_allclose(
        resumed.values("sd"), line.bootstrap(done + 50, seed=1).values("sd"), atol=1e-5
    )


def test_random_effects_vectorise(walk):
    looped, vectorised = walk.bootstrap(20, seed=2), walk.bootstrap(20, seed=2, devices=jax.devices())
    np.testing.assert_allclose(vectorised.values("state"), looped.values("state"), atol=2e-5)


@pytest.mark.parametrize("name", ["line", "walk"])
def test_batches_lower_for_cuda_without_callbacks(name, request, monkeypatch):
    calls, sharded = [], batches.sharded

    def recorded(*key):
        return lambda *arguments: calls.append((sharded(*key), arguments)) or sharded(*key)(*arguments)

    monkeypatch.setattr(batches, "sharded", recorded)
    request.getfixturevalue(name).bootstrap(1, seed=1, devices=jax.devices()[:1])
    assert len(calls) >= 2
    for function, arguments in calls[:2]:
        text = function.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        assert "stablehlo" in text and "callback" not in text and "lapack" not in text


def test_a_cluster_that_loses_a_worker_gives_the_single_process_result(tmp_path):
    distributed = pytest.importorskip("distributed")

    class Local(cases.Line):
        """Workers can import neither this class nor its parent."""

    fit = Local(**cases.line_data()).fit()
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    # Even without a dashboard the scheduler listens for HTTP, by default on a fixed port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(**options, scheduler_kwargs=scheduler) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, killed_at, finished = min(client.run(os.getpid).values()), [], threading.Event()

        def kill():
            while not list(tmp_path.glob("rows-*")) and not finished.wait(0.01):
                pass
            os.kill(victim, 9)
            killed_at.append(finished.is_set())

        killer = threading.Thread(target=kill)
        killer.start()
        try:
            remote = fit.bootstrap(1000, seed=3, client=client, chunk=10, path=tmp_path)
        finally:
            finished.set()
            killer.join()
        assert killed_at == [False] and victim not in client.run(os.getpid, on_error="ignore").values()
        studied = fit.simulation_study(4, seed=3, coverage=False, bootstrap=5, client=client)
    assert remote.table().equals(fit.bootstrap(1000, seed=3, workers=1).table())
    assert studied.table().equals(fit.simulation_study(4, seed=3, coverage=False, bootstrap=5).table())
