"""The state-space age model beside SAM's stored results and a density written out, and its files."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import admbpy as ad
from admbpy.cli import main
from admbpy.models import ices
from admbpy.models.state_space_age import StateSpaceAge

NONE = "-1 " * 6 + "\n"
COD = {
    "keyLogFsta": "0 1 2 3 4 5\n" + 2 * NONE,
    "keyLogFpar": NONE + "0 1 2 3 4 -1\n5 6 7 8 -1 -1",
    "keyVarF": "0 1 1 1 1 1\n" + 2 * NONE,
    "keyVarObs": "0 1 2 2 2 2\n3 4 4 4 4 -1\n5 6 6 6 -1 -1",
    "noScaledYears": "13",
    "keyScaledYears": " ".join(map(str, range(1993, 2006))),
    "keyParScaledYA": "\n".join(f"{k} " * 6 for k in range(13)),
    "fbarRange": "2 4",
}


def configure(folder, options):
    (folder / "model.cfg").write_text(
        "".join(f"${name}\n# A remark.\n{text}\n\n" for name, text in options.items())
    )


def test_cod_from_its_folder_to_a_report_with_sams_series_and_rho(peer_cases, tmp_path, capsys):
    folder = shutil.copytree(peer_cases / "nscod", tmp_path / "cod", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    configure(folder, COD)
    fit = StateSpaceAge(**ices.read_folder(folder).inputs).fit()
    assert fit.converged and fit.nll == pytest.approx(145.5167, abs=1e-4)
    for name, file in (("spawning_biomass", "ssb"), ("F", "fbar"), ("recruits", "R")):
        logs, errors = pd.read_csv(folder / f"sam_log{file}.csv").to_numpy()[:, -2:].astype(float).T
        assert_allclose(np.log(fit.estimate(name)), logs, atol=1e-4)
        assert_allclose(fit.se(name) / fit.estimate(name), errors, rtol=2e-3)
    command = f"--peels 5 --multiplier 0 1 --intermediate F=0.4 --recruitment 2006:2015 --seed 1 -o {tmp_path}/r.html"
    assert main(["report", "state-space-age", "--data", str(folder), *command.split()]) == 0
    rows = {
        words[0]: words for words in map(str.split, capsys.readouterr().out.splitlines()) if len(words) == 8
    }
    assert_allclose(
        [float(rows[name][6]) for name in ("spawning_biomass", "F", "recruits")],
        [-0.014, 0.109, -0.075],
        atol=5e-4,
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    places = [
        page.index(words)
        for words in ("Main results", "Catch options", "Parameters<", "runs of one sign", "Hindcast of")
    ]
    assert places == sorted(places) and "could not be made" not in page


YEARS, AGES = np.arange(2001, 2009), np.arange(4)


def write_table(path, values, layout=1, last=YEARS[-1], end="\n"):
    rows = ["\t".join(f"{each:.10g}" for each in row) for row in np.atleast_2d(values)]
    path.write_bytes(
        end.join(["Titre é", "1 2", f"{YEARS[0]} {last}", "0 3 # ages", str(layout), *rows, ""]).encode(
            "cp1252"
        )
    )


@pytest.fixture
def folder(tmp_path):
    """Two fleets, a biomass index, a survey with a plus group, and the untidiness that such files have."""
    rng = np.random.default_rng(1)
    for fleet in ("cn_00001", "cn_00002"):
        write_table(tmp_path / f"{fleet}.dat", rng.uniform(5, 50, (7, 4)), last=YEARS[-2], end="\r\n")
    write_table(tmp_path / "cod-NATMOR.txt", [0.2], layout=3)
    write_table(tmp_path / "MO.DAT", [0, 0.3, 0.8, 1], layout=2)
    write_table(tmp_path / "sw.dat", rng.uniform(1, 2, (8, 4)))
    write_table(tmp_path / "pf.dat", np.full((8, 1), 0.25), layout=5)
    write_table(tmp_path / "pm.dat", [0.4], layout=3)
    by_age = "\n".join(f"2 {a:.4f} {b:.4f} {c:.4f} 99" for a, b, c in rng.uniform(1, 9, (7, 3)))
    eggs = "\n".join(f"1 {each:.4f}" for each in rng.uniform(1, 9, 8))
    text = f"Tuning\n102\nEggs\n2001 2008\n1 1 0 0\n-1 -1\n{eggs}\n\n"
    (tmp_path / "survey.dat").write_text(
        f"{text}1st quarter\n2001 2008\n1 1 0.2 0.4\n0 2\n2 -1 4 0\n{by_age}\n"
    )
    return tmp_path


def test_every_part_of_the_density_is_that_of_the_equations(folder):
    options = {
        "maxAgePlusGroup": "1 1 0 1",
        "corFlag": "2 1",
        "stockRecruitmentModelCode": "2",
        "keyBiomassTreat": "-1 -1 0 -1",
    }
    options |= {"obsCorStruct": '"US" "ID" "ID" "AR"', "keyCorObs": "NA NA NA\nNA NA NA\n-1 -1 -1\n0 1 -1"}
    configure(
        folder, options | {"keyQpow": "-1 -1 -1 -1\n" * 3 + "0 -1 -1 -1", "fracMixF": "0", "keyXtraSd": ""}
    )
    model = StateSpaceAge(**ices.read_folder(folder).inputs)
    assert model.series.tolist() == ["cn_00001", "cn_00002", "1st quarter", "Eggs"]
    assert_allclose(model.index[0, 0], [np.nan, 2, np.nan, np.nan])
    rng = np.random.default_rng(2)
    log_N, log_F, free = rng.normal(4, 0.5, (8, 4)), rng.normal(-1.5, 0.3, (8, 6)), rng.normal(size=6)
    values = {
        "log_N": log_N,
        "log_F": log_F,
        "free_obs": free,
        "log_alpha": 0.5,
        "log_beta": -4.0,
        "rho_F": [0.6, -0.2],
    }
    values |= {
        "log_q": np.where(model.q_key >= 0, -3.0, 0.0),
        "power": np.where(model.power_key >= 0, 1.2, 1.0),
    }
    found = model.inspect(values | {"rho_obs": np.choose(model.rho_obs_key + 1, [0.0, 0.3, 0.8])})

    N, F = np.exp(log_N), np.exp(log_F[:, [[0, 1, 2, 2], [3, 4, 5, 5]]])
    Z = 0.2 + F.sum(axis=1)
    SSB = (N * np.exp(-0.08 - 0.25 * F.sum(axis=1)) * [0, 0.3, 0.8, 1] * model.stock_weight).sum(axis=1)
    left = (N * np.exp(-Z))[:-1]
    expected = np.column_stack(
        [np.exp(0.5) * SSB[1:] / (1 + np.exp(-4) * SSB[1:]), left[:, 0], left[:, 1], left[:, 2] + left[:, 3]]
    )
    steps = np.zeros((6, 6))
    steps[:3, :3], steps[3:, 3:] = 0.6 ** np.abs(np.subtract.outer(AGES[:3], AGES[:3])), 1.2 * np.eye(3) - 0.2
    errors = np.log(model.catch / (N[:, None] * F * ((1 - np.exp(-Z)) / Z)[:, None]))[:7]
    seen = N * np.exp(-0.3 * Z)
    survey = (
        np.log(model.index[:, 0, :3]) + 3 - np.log([seen[:, 0] ** 1.2, seen[:, 1], seen[:, 2] + seen[:, 3]]).T
    )
    normal = stats.multivariate_normal.logpdf
    wanted = {
        "log_F": normal(np.diff(log_F, axis=0), cov=0.25 * steps).sum(),
        "log_N": stats.norm.logpdf(log_N[1:], np.log(expected), 0.7).sum(),
        "catch[cn_00001]": normal(errors[:, 0], cov=0.49 * np.array(ad.correlation_matrix(free))).sum(),
        "catch[cn_00002]": stats.norm.logpdf(errors[:, 1], 0, 0.7).sum(),
        "index[1st quarter]": stats.norm.logpdf(survey[0, 1], 0, 0.7)
        + normal(survey[1:], cov=0.49 * np.array([[1, 0.3, 0.24], [0.3, 1, 0.8], [0.24, 0.8, 1]])).sum(),
        "biomass_index[Eggs]": stats.norm.logpdf(
            np.log(model.biomass_index[:, 0]), np.log(SSB) - 3, 0.7
        ).sum(),
    }
    assert found.components == pytest.approx({name: -value for name, value in wanted.items()})


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("fracMixN", "0 0.1 0 0"),
        ("corFlag", "3 3"),
        ("stockRecruitmentModelCode", "61"),
        ("obsLikelihoodFlag", '"ALN" "LN" "LN" "LN"'),
        ("keyBiomassTreat", "-1 -1 4 -1"),
        ("keyVarLogN", "0 1"),
        ("minAge", "1"),
        ("somethingNew", "1"),
    ],
)
def test_an_option_that_cannot_be_followed_is_refused_by_name(folder, name, text):
    configure(folder, {name: text})
    with pytest.raises(ad.DataError, match=f"model.cfg: `{name}`"):
        ices.read_folder(folder)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2001 2008", "2001 2009", "line 3: these years call for 9 rows"),
        ("\n1\n", "\n4\n", "line 5: the code of the layout"),
        ("\n1\n1.", "\n1\n1,", "line 6: the numbers have decimal commas"),
        ("\n1\n", "\n1\n#' @weight\n", "line 6: SAM's attributes"),
    ],
)
def test_a_faulty_file_is_named_with_its_line(folder, old, new, message):
    path = folder / "sw.dat"
    path.write_text(path.read_text("cp1252").replace(old, new), "cp1252")
    with pytest.raises(ad.DataError, match=f"sw.dat, {message}"):
        ices.read_folder(folder)


def test_a_missing_or_doubled_file_is_asked_for(folder):
    shutil.copy(folder / "cod-NATMOR.txt", folder / "old-NATMOR.txt")
    with pytest.raises(ad.DataError, match="several files that could be `M`"):
        ices.read_folder(folder)
    assert (ices.read_folder(folder, M="old-NATMOR.txt").inputs["M"] == 0.2).all(axis=None)
    (folder / "sw.dat").unlink()
    with pytest.raises(ad.DataError, match="no file for `stock_weight`"):
        ices.read_folder(folder, M="old-NATMOR.txt")
