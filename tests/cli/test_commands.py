"""The commands, mostly on a model whose answers have closed forms."""

import csv
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import admbpy as ad
from admbpy.cli.bundled import MODELS
from admbpy.models import published
from admbpy.models.stocks.catalogue import ASSESSMENTS

SPECIMEN = Path(__file__).parents[1] / "specimens" / "results-1.json"

# The estimate is the mean of `level`, 12, with a standard error of 1.5 / sqrt(9) = 0.5.
LEVELS = [10, 14, 11, 13, 12, 9, 12, 12, 15]
MEAN = """
import jax.numpy as jnp
import admbpy as ad

print("reading the model")

class Mean(ad.Model):
    level = ad.Data("year")
    future_catch = ad.Data("future_year", default=None)
    mean = ad.Parameter(1.0)

    def procedure(self):
        self.observe("level", ad.Normal(self.mean, 1.5))
        self.report("=1+1", 2 * self.mean)
        if self.future_catch is not None:
            self.report("projected_biomass", self.mean - jnp.cumsum(self.future_catch), "future_year")
"""
ON_DATA = "mean.py --data levels.csv"
FLAT = MEAN.replace("    mean = ", "    spare = ad.Parameter(1.0)\n    mean = ").replace(
    "Normal(self.mean,", "Normal(self.mean + self.spare,"
)


@pytest.fixture(autouse=True)
def folder(admbpy):
    Path("mean.py").write_text(MEAN)
    pd.DataFrame({"year": range(2001, 2010), "level": LEVELS}).to_csv("levels.csv", index=False)


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def outline(document):
    if isinstance(document, dict):
        return {key: outline(value) for key, value in document.items() if key != "provenance"}
    return [outline(document[0])] if isinstance(document, list) and document else None


def test_fit_writes_every_format(admbpy):
    ran = admbpy(f"fit {ON_DATA} --json --csv fit.csv --save fit.zip --level 0.9")
    document = strict_json(ran.out)
    assert ran.status == 0 and "reading the model" in ran.err
    row = {"quantity": "mean", "estimate": 12, "se": 0.5, "lower": 11.177573, "upper": 12.822427}
    assert document["fit"]["table"][0] == approx(row)
    assert set(document["provenance"]["files"]) == {"mean.py", "levels.csv"}
    assert outline(document) == outline(strict_json(SPECIMEN.read_text()))
    rows = list(csv.DictReader(Path("fit.csv").read_text().splitlines()))
    assert [(row["quantity"], row["converged"]) for row in rows] == [("mean", "True"), ("'=1+1", "True")]
    assert ad.load("fit.zip").estimate("mean") == approx(12)


def test_profile(admbpy):
    ran = admbpy("profile mean.py mean --data levels.csv --json --values 11 13")
    profile = strict_json(ran.out)["profile"]
    assert [profile["intervals"][0][end] for end in ("lower", "upper")] == approx([11.02, 12.98], abs=1e-3)
    assert [row["total"] for row in profile["table"]] == approx([2, 2])
    assert "Did you mean `mean`?" in admbpy("profile mean.py maen --data levels.csv").err


def test_bootstrap(admbpy):
    ran = admbpy(f"bootstrap {ON_DATA} -n 400 --seed 1 --csv --raw-csv all.csv")
    se = pd.read_csv(io.StringIO(ran.out))["se"][0]
    assert ran.status == 0 and se == approx(0.5, rel=0.15)  # Four of its own standard errors.
    assert pd.read_csv("all.csv")["mean"].std() == approx(se)


def test_sample(admbpy):
    ran = admbpy(f"sample {ON_DATA} --method metropolis --seed 1 --json --save chains.zip")
    row = strict_json(ran.out)["posterior"]["table"][0]
    assert ran.status == 0 and (row["mean"], row["sd"]) == approx((12, 0.5), abs=0.05)
    assert ad.load("chains.zip").values("mean").shape == (4, 1000)


def test_retrospective(admbpy):
    row = strict_json(admbpy(f"retrospective {ON_DATA} --peels 2 --json").out)["retrospective"]["table"][0]
    assert row["mohns_rho"] == approx(np.mean([np.mean(LEVELS[:-k]) / 12 - 1 for k in (1, 2)]))


def test_project(admbpy):
    ran = admbpy(f"project {ON_DATA} --catch 1 7 --years 2 --csv")
    table = pd.read_csv(io.StringIO(ran.out))
    assert table[["catch", "year"]].values.tolist() == [[1, 2010], [1, 2011], [7, 2010], [7, 2011]]
    assert table["estimate"].tolist() == approx([11, 10, 5, -2])
    assert (table["upper"] - table["estimate"]).tolist() == approx([0.98] * 4, abs=1e-3)
    assert "Catch 7: an interval goes below 0" in ran.err
    assert "cannot project" in admbpy("project survey-calibration --catch 1").err


def test_a_fit_that_does_not_converge_keeps_earlier_results(admbpy):
    Path("mean.py").write_text(FLAT)
    Path("fit.json").write_text("earlier")
    ran = admbpy(f"fit {ON_DATA} --json fit.json --csv fit.csv")
    assert ran.status == 1 and "NOT CONVERGED" in ran.out
    assert Path("fit.json").read_text() == "earlier"
    document = strict_json(Path("fit.unconverged.json").read_text())
    assert not document["converged"] and document["fit"]["table"][0]["se"] is None
    assert not pd.read_csv("fit.csv")["converged"].any()
    ran = admbpy(f"bootstrap {ON_DATA} --csv boot.csv")
    assert ran.status == 1 and "--anyway" in ran.err and not Path("boot.csv").exists()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--csv nowhere/fit.csv", "there is no folder nowhere"),
        ("--report .", "it is a folder"),
        ("--report fit.pdf", "Name it fit.html"),
        ("--csv levels.csv", "would write over the input"),
        ("--csv out --json out", "would both write"),
        ("--csv --json", "can take one"),
        ("--reprot x.html", "did you mean --report?"),
        ("--level 95", "between 0 and 1"),
    ],
)
def test_bad_outputs_are_found_before_the_fit(admbpy, options, said):
    ran = admbpy(f"fit {ON_DATA} {options}")
    assert ran.status == 2 and said in ran.err and "Fitting" not in ran.err
    assert sorted(os.listdir()) == ["levels.csv", "mean.py"]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("Mean(ad.Model):", "Mean(ad.Model)", "mean.py, line 7"),
        ("jax.numpy", "jax.nmupy", "mean.py, line 2"),
        ("Parameter(1.0)", "Parameter(1.0, 0.5)", "mean.py, line 10"),
        ("Parameter(1.0)", "Parameter(lambda data: 1 / 0)", "mean.py, line 10"),
        ("2 * self.mean", "2 * maen", "mean.py, line 14"),
        ('print("reading the model")', "raise SystemExit(0)", "ends the program"),
        ("Normal(self.mean, 1.5)", "Binomial(14, 0.5 * self.mean)", "levels.csv, row 10, column B"),
    ],
)
def test_a_mistake_in_the_users_file_is_located(admbpy, old, new, said):
    Path("mean.py").write_text(MEAN.replace(old, new))
    ran = admbpy(f"fit {ON_DATA}")
    assert ran.status == 2 and said in ran.err


def test_a_file_may_give_the_model_its_data(admbpy):
    Path("mean.py").write_text(f"{MEAN}\nmodel = Mean(level={LEVELS})\n")
    assert strict_json(admbpy("fit mean.py --json").out)["fit"]["table"][0]["estimate"] == approx(12)


def test_an_interruption_is_quiet_and_loses_nothing(admbpy):
    Path("mean.py").write_text(MEAN.replace('self.report("=1+1", 2 * self.mean)', "raise KeyboardInterrupt"))
    Path("fit.csv").write_text("earlier")
    assert admbpy(f"fit {ON_DATA} --csv fit.csv").status == 130
    assert Path("fit.csv").read_text() == "earlier"


def test_the_starter_recovers_the_values_it_was_simulated_from(admbpy, monkeypatch):
    advice = admbpy("new stock").out.splitlines()[-1].removeprefix("  admbpy ")
    assert admbpy("new stock").status == 2
    monkeypatch.chdir("stock")
    ran = admbpy(f"{advice} --csv fit.csv")
    table = pd.read_csv("fit.csv", index_col="quantity")
    assert ran.status == 0 and "Simulated" in table["note"].iloc[0]
    for name, truth in (("r", 0.35), ("K", 50_000), ("MSY", 4375)):
        assert table.at[name, "lower"] < truth < table.at[name, "upper"]
    report = Path("report.html").read_text(encoding="utf-8")
    assert "Simulated sample data" in report and "index[spring_survey]" in report
    for line in re.findall(r"^    admbpy (.+)", Path("README.md").read_text(), re.MULTILINE):
        assert admbpy(f"{line} --check").status == 0


def test_report_passes_on_what_was_run(admbpy, monkeypatch):
    given = {}
    monkeypatch.setattr("admbpy.report.write_report", lambda path, fit, **more: given.update(more) or ["No."])
    ran = admbpy(f"report {ON_DATA} --profile mean --peels 2 --bootstrap 20 --seed 5")
    assert ran.status == 0 and "warning: No." in ran.err
    assert (given["profiles"][0].name, len(given["retrospective"]), given["bootstrap"].seed) == ("mean", 2, 5)


def test_list(admbpy):
    lines = admbpy("list").out.splitlines()
    assert {*ASSESSMENTS, *MODELS} <= {line.split()[0] for line in lines if line}
    for name in MODELS:
        assert "needed" in admbpy(f"list {name}").out


def test_reproduce_fails_on_a_value_out_of_tolerance(admbpy, monkeypatch):
    def check(ours):
        return lambda: [published.Comparison("A paper", "3", "K", 100.0, ours, 1.0)]

    monkeypatch.setattr(published, "checks", lambda: {"near": check(100.5), "far": check(102.0)})
    assert admbpy("reproduce near").status == 0
    ran = admbpy("reproduce --csv gaps.csv")
    assert ran.status == 1 and "OUT OF TOLERANCE: far" in ran.out
    assert pd.read_csv("gaps.csv")[["gap", "verdict"]].values.tolist() == [[0.5, "reproduced"], [2, "FAILED"]]
    assert admbpy("reproduce nothing").status == 2


def test_run_gets_its_arguments_untouched(admbpy, monkeypatch):
    given = []
    monkeypatch.setattr("admbpy.admb.run.main", lambda argv: given.extend(argv) or 7)
    assert admbpy("run a.tpl -mcmc 10 --help -- -x").status == 7
    assert given == ["a.tpl", "-mcmc", "10", "--help", "--", "-x"]


def imports_of(*commands):
    """What a fresh process prints, and the modules that it has loaded by the end."""
    run = f"assert not any(admbpy.cli.main(line.split()) for line in {commands})"
    code = f"import sys, admbpy.cli; {run}; print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    return printed.decode(errors="replace"), set(printed.splitlines()[-1].decode().split())


def test_help_loads_nothing_heavy():
    commands = ["fit", "profile", "bootstrap", "sample", "retrospective", "project", "report", "reproduce"]
    _, modules = imports_of("--help", "--version", "list", "new x", *(f"{name} --help" for name in commands))
    assert not modules & {"jax", "numpy", "pandas"}


def test_the_first_command_fits_on_a_screen_and_the_rest_is_on_request(admbpy):
    brief, full = (admbpy(f"fit kingklip-aspm{more}").out for more in ("", " --full"))
    assert brief.count("\n") <= 40 and all(word in brief for word in ("converged", "Ksp", "MSY", "--full"))
    for detail in ("depletion[1990]", "Table 5"):
        assert detail in full and detail not in brief


def test_the_engine_can_be_chosen(admbpy):
    assert "on the xla engine" in admbpy(f"fit {ON_DATA} --engine xla").out
    assert "invalid choice" in admbpy(f"fit {ON_DATA} --engine admb").err


def test_run_is_reached_without_jax_or_pandas():
    _, modules = imports_of("run --help")
    assert not modules & {"jax", "pandas", "admbpy.cli.parser"}


def test_a_bundled_fit_prints_the_papers_table_and_loads_nothing_spare():
    printed, modules = imports_of("fit kingklip-ry")
    assert "ReplacementYield: converged" in printed and "1671  (1110; 2231)" in printed
    assert not modules & {"matplotlib", "scipy", "tqdm", "openpyxl", "admbpy.cli.inputs"}
    assert {name for name in modules if name.startswith("admbpy.cli.commands.")} == {
        "admbpy.cli.commands.fit"
    }


@pytest.mark.parametrize("command", ["list", "--help"])
def test_a_closed_pipe_is_quiet(command):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "admbpy", command], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
