"""Saved fits."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import admbpy as ad

SPECIMEN = Path(__file__).parents[1] / "specimens" / "fit-1.zip"


class Areas(ad.Model):
    y = ad.Data("year", "area")
    mean = ad.Parameter(1.0, "area", lower=0, upper=[10, np.inf, 1.5])

    def procedure(self):
        self.observe("y", ad.Normal(self.mean, 2.0))
        self.report("total", self.mean.sum())


@pytest.fixture(scope="module")
def fit():
    table = pd.DataFrame(
        {"west": [1.0, 3, 2, 2], "south": [4.0, 6, 5, 5], "east": 9.0}, index=range(2000, 2004)
    )
    with pytest.warns(ad.AdmbpyWarning):
        return Areas(y=table).fit()


def test_a_saved_fit_reads_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.zip")
    loaded = ad.load(tmp_path / "fit.zip")
    assert str(loaded) == str(fit) and loaded.provenance == fit.provenance
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.covariance("mean", "total"), fit.covariance("mean", "total"))
    with pytest.raises(ad.AdmbpyError, match="needs the model"):
        loaded.profile("total")


def test_the_specimen_of_version_1_opens():
    loaded = ad.load(SPECIMEN)
    assert loaded.converged and "`mean[east]` is on its upper bound" in loaded.problems[0]
    assert loaded.summary("mean").estimate.to_dict() == pytest.approx({"west": 2, "south": 5, "east": 1.5})
    assert (loaded.estimate("total"), loaded.se("total")) == pytest.approx((8.5, np.sqrt(2)))
    assert loaded.covariance("mean", "total").loc["mean[west]", "total"] == pytest.approx(1)


def test_a_failed_save_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.zip")
    before = (tmp_path / "fit.zip").read_bytes()

    def full_disk(*args, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(ad.DataError, match="fit.zip: No space"):
        fit.save(tmp_path / "fit.zip")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_damaged_and_newer_files_are_refused(tmp_path):
    (tmp_path / "cut.zip").write_bytes(SPECIMEN.read_bytes()[:500])
    with pytest.raises(ad.DataError, match="cut.zip.*damaged"):
        ad.load(tmp_path / "cut.zip")
    with zipfile.ZipFile(tmp_path / "new.zip", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "admbpy fit", "version": 99}))
    with pytest.raises(ad.DataError, match="version 99.*Upgrade"):
        ad.load(tmp_path / "new.zip")
