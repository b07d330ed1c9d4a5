"""Sweeps on disk: resuming, refusing to, and the format."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sweeps import cases

import admbpy as ad
from admbpy.sweeps import runner
from admbpy.sweeps.job import Job

SPECIMEN = Path(__file__).parents[1] / "specimens" / "sweep-1"


@pytest.fixture
def ran(monkeypatch):
    """The replicates that are computed, with an interrupt at the one in `ran.stop`."""

    class Log(list):
        stop = None

    log, run = Log(), Job.run

    def logged(self, start, stop, route):
        if log.stop is not None and start >= log.stop:
            raise KeyboardInterrupt
        log.extend(range(start, stop))
        return run(self, start, stop, route)

    monkeypatch.setattr(Job, "run", logged)
    return log


def test_an_interrupted_sweep_resumes_without_loss_or_repeat(line, tmp_path, ran):
    ran.stop = 40
    with pytest.raises(KeyboardInterrupt):
        line.bootstrap(100, path=tmp_path, chunk=10, workers=1)
    with pytest.warns(ad.AdmbpyWarning, match="Only 40 of 100"):
        assert len(ad.load(tmp_path)) == 40
    ran.stop = None
    assert len(line.bootstrap(100, path=tmp_path)) == 100
    longer = line.bootstrap(130, path=tmp_path)
    assert len(line.bootstrap(20, path=tmp_path).values("slope")) == 20
    assert sorted(ran) == list(range(130))
    whole = line.bootstrap(130, seed=longer.seed).table()
    assert longer.table().equals(whole) and ad.load(tmp_path).table().equals(whole)


def test_what_a_kill_leaves_behind_is_harmless(line, tmp_path):
    whole = line.bootstrap(50, seed=1, path=tmp_path, chunk=10, workers=1).table()
    first, *_ = sorted(tmp_path.glob("rows-*"))
    (tmp_path / ".rows-0000000050-0000000060.npy.0a1b.tmp").write_bytes(b"half")
    first.write_bytes(first.read_bytes()[:200])
    with pytest.raises(ad.DataError, match=f"{first.name} is damaged"):
        line.bootstrap(50, seed=1, path=tmp_path)
    first.unlink()
    assert line.bootstrap(50, seed=1, path=tmp_path, chunk=7).table().equals(whole)


def test_another_sweep_is_refused_and_nothing_is_lost(line, index, tmp_path):
    line.bootstrap(5, seed=1, path=tmp_path)
    files = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    model = cases.Line(**cases.line_data())

    class Other(cases.Line):
        def procedure(self):
            self.observe("y", ad.Normal(self.level + self.slope * self.x**2, self.sd))

    for fit, options, message in [
        (line, {"seed": 2}, "seed 1, not 2"),
        (line, {"resample": "residual"}, r"other settings \(resample\)"),
        (line, {"keep": "slope"}, "other quantities"),
        (model.replace(y=model.y + 1e-9).fit(), {}, r"other data \(`y`\)"),
        (model.fit(fixed={"sd": 1}), {}, "other settings"),
        (Other(**cases.line_data()).fit(), {}, "another model"),
    ]:
        with pytest.raises(ad.DataError, match=message):
            fit.bootstrap(9, path=tmp_path, **{"seed": 1, **options})
    with pytest.raises(ad.DataError, match="another kind"):
        line.jitter(9, seed=1, path=tmp_path)
    assert files == {path.name: path.read_bytes() for path in tmp_path.iterdir()}


def test_another_resampler_or_truth_is_refused(line, tmp_path):
    def noise(sd):
        return {"y": lambda rng, data: data.y + sd * rng.normal(size=20)}

    line.bootstrap(3, seed=1, resample=noise(1), path=tmp_path / "a")
    assert len(line.bootstrap(6, seed=1, resample=noise(1), path=tmp_path / "a")) == 6
    with pytest.raises(ad.DataError, match="another resampler"):
        line.bootstrap(9, seed=1, resample=noise(2), path=tmp_path / "a")
    line.simulate(3, seed=1, truth={"sd": 1}, path=tmp_path / "b")
    with pytest.raises(ad.DataError, match="true values"):
        line.simulate(6, seed=1, truth={"sd": 2}, path=tmp_path / "b")
    with pytest.raises(ad.DataError, match="holds other files"):
        line.bootstrap(3, path=tmp_path)


def test_every_kind_reads_back(line, walk, tmp_path):
    sweeps = [
        line.simulate(3),
        line.simulation_study(3, bootstrap=5),
        line.jitter(3),
        line.grid({"slope": [1, 2]}),
        line.retrospective(2),
        walk.check_laplace(20, seed=1),
    ]
    for number, sweep in enumerate(sweeps):
        sweep.save(tmp_path / str(number))
        loaded = ad.load(tmp_path / str(number))
        assert (
            type(loaded) is type(sweep)
            and repr(loaded) == repr(sweep)
            and loaded.table().equals(sweep.table())
        )
    assert ad.load(tmp_path / "4").mase("y") == sweeps[4].mase("y")


def test_the_specimen_opens_with_and_without_admbpy(line):
    sweep = ad.load(SPECIMEN)
    columns = json.loads((SPECIMEN / "sweep.json").read_text())["columns"]
    table = pd.concat(
        pd.DataFrame(np.load(part), columns=columns) for part in sorted(SPECIMEN.glob("rows-*.npy"))
    )
    np.testing.assert_array_equal(table["slope"], sweep.values("slope"))
    # The same seed must give the same replicates in every release.
    np.testing.assert_allclose(sweep.values("slope"), line.bootstrap(6, seed=1).values("slope"), atol=1e-5)
    with pytest.raises(ad.AdmbpyError, match="needs the model"):
        sweep.model(0)


def test_a_newer_format_is_refused(tmp_path):
    folder = shutil.copytree(SPECIMEN, tmp_path / "sweep")
    header = json.loads((folder / "sweep.json").read_text())
    (folder / "sweep.json").write_text(json.dumps({**header, "version": 3}))
    with pytest.raises(ad.DataError, match="Upgrade admbpy"):
        ad.load(folder)


def test_memory_does_not_grow_with_a_streamed_sweep(line, tmp_path, monkeypatch):
    import tracemalloc

    monkeypatch.setattr("admbpy.sweeps.store._BYTES_UNSAVED", 1 << 18)
    line.simulate(1)
    tracemalloc.start()
    sweep = line.simulate(50_000, seed=1, path=tmp_path, chunk=500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sweep.table().memory_usage().sum() / 4


def test_long_work_shows_progress(line, capsys, monkeypatch):
    line.bootstrap(1, seed=1, progress=False)
    monkeypatch.setattr(runner, "_QUIET_SECONDS", 0)
    line.bootstrap(5, seed=1, progress=False)
    assert capsys.readouterr().err == ""
    line.bootstrap(5, seed=1)
    assert "5/5" in capsys.readouterr().err
