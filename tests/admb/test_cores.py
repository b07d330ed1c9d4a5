"""Sweeps and profiles of a template on several cores."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import admbpy as ad
from admbpy.admb.run import main
from admbpy.sweeps import processes


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in (Path(__file__).parents[1] / "peers").glob("*.[td][pa][lt]"):
        shutil.copy(path, ".")


@pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")
def test_a_jitter_in_another_process_is_the_same(monkeypatch):
    fit = ad.load_tpl("cycle.tpl").fit(start={"frequency": 0.9, "a": 1, "b": 1})
    alone = fit.jitter(6, seed=1, spread=1.0, workers=1)

    class OnlyCopies(processes.Processes):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            assert self._idle.get() is None
            self._idle.put(self._idle.get(timeout=120))

    monkeypatch.setattr(processes, "Processes", OnlyCopies)
    shared = fit.jitter(6, seed=1, spread=1.0, workers=2)
    np.testing.assert_allclose(shared.nll, alone.nll, rtol=1e-9)
    assert len(shared.optima()) > 1


def test_a_copy_is_refused_if_it_would_be_another_model():
    parcel = pickle.dumps(ad.load_tpl("cycle.tpl").problem)
    assert pickle.loads(parcel).parameters.size == 3
    Path("cycle.dat").write_text("1 " * 24)
    with pytest.raises(ad.ModelError, match="have changed"):
        pickle.loads(parcel)
    fit = ad.load_tpl("cohorts.tpl", write_anywhere=True).fit()
    with pytest.warns(ad.AdmbpyWarning, match="fewer cores"):
        assert fit.jitter(2, seed=1, workers=2).converged.all()


def test_profiles_side_by_side_are_those_made_alone():
    names = ["a50", "depletion", "log_q"]
    assert main(["cohorts", "-nox", "-lprof", ",".join(names)]) == 0
    fit = ad.load_tpl("cohorts.tpl").fit()
    for name in names:
        limits = ad.read_admb(f"{name[:8]}.plt").profile.limits.loc[0.95, ["lower", "upper"]]
        assert limits.tolist() == pytest.approx(fit.profile(name).interval(0.95), rel=1e-4)
