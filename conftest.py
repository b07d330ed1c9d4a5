"""Settings for every test, and the names that the examples in docstrings may use."""

import dataclasses
import gc
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

# What a slow machine would add to standard error must not change what a test reads there.
os.environ.setdefault("ADMBPY_QUIET", "1")

ROOT = Path(__file__).parent

# Tests neither read nor fill the user's own cache. Every process of one run inherits this folder.
OWN_CACHE = None
if "ADMBPY_CACHE" not in os.environ:
    OWN_CACHE = os.environ["ADMBPY_CACHE"] = tempfile.mkdtemp(prefix="admbpy-test-cache-")
# Compiling is most of a test's time, and unoptimised code compiles four times faster. This has to be settled
# before admbpy is imported, which is before pytest has read its options.
os.environ.setdefault("XLA_FLAGS", "" if "--optimised" in sys.argv else "--xla_backend_optimization_level=0")
os.environ.setdefault("MPLBACKEND", "Agg")

import admbpy  # noqa: E402

# Tracing makes many small objects, which need not be collected at the usual rate.
gc.set_threshold(100_000, 20, 100)

collect_ignore = ["admbpy/cli/starter"]  # patterns for `admbpy new`, not modules

# What `--optimised` runs. Each checks numbers against a closed form or a published table, and needs no peer.
CORE_NUMERICAL_TESTS = [
    "tests/core/test_properties.py",
    "tests/core/test_staging.py",
    "tests/distributions/test_precision.py",
    "tests/laplace/test_fields.py",
    "tests/laplace/test_gaussian.py",
    "tests/mcmc/test_known_posteriors.py::test_conjugate_posteriors",
    "tests/models/test_aspm.py::test_table_5_is_reproduced_but_for_the_misprint_and_msy",
    "tests/sweeps/test_bootstrap.py::test_each_replicate_is_the_least_squares_fit",
    "tests/sweeps/test_bootstrap.py::test_random_effects_replicates_are_exact_marginal_fits",
]


def pytest_addoption(parser):
    parser.addoption(
        "--optimised",
        action="store_true",
        help="fit on XLA, compiled as it is for users; with no paths, run the core numerical tests",
    )


def pytest_configure(config):
    if config.getoption("optimised") and config.args_source != pytest.Config.ArgsSource.ARGS:
        config.args = [str(ROOT / test) for test in CORE_NUMERICAL_TESTS]


def prefer_engine(patch, engine):
    """Make this the engine of every Python model that leaves the choice open."""
    from admbpy.model.model_problem import ModelProblem

    chosen = ModelProblem.backend

    def backend(problem, stage, request):
        wanted = engine if request.engine == "auto" else request.engine
        return chosen(problem, stage, dataclasses.replace(request, engine=wanted))

    patch.setattr(ModelProblem, "backend", backend)


@pytest.fixture(scope="session", autouse=True)
def _optimised_fits_run_on_xla(pytestconfig):
    """The tape's kernels are always compiled as they are for users, so it is XLA that needs the second run."""
    with pytest.MonkeyPatch.context() as patch:
        if pytestconfig.getoption("optimised"):
            prefer_engine(patch, "xla")
        yield


@pytest.fixture(params=["tape", "xla"])
def each_engine(request, monkeypatch):
    """Runs a test once on each."""
    prefer_engine(monkeypatch, request.param)


def pytest_unconfigure():
    if OWN_CACHE:
        shutil.rmtree(OWN_CACHE, ignore_errors=True)


@pytest.fixture(scope="session")
def readme_fit():
    """The README's Schaefer model, fitted to the README's ten years of catch and CPUE."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", readme, re.S | re.M)
    example = next(block for block in blocks if "class Schaefer" in block)
    names = {"__name__": "readme"}
    exec(re.sub(r"^print\(.*", "", example, flags=re.M), names)
    return names["fit"]


@pytest.fixture(scope="session")
def starter_fit():
    """The model that `admbpy new` writes, which has `dynamics`, fitted to its sample data."""
    starter, names = ROOT / "admbpy/cli/starter", {"__name__": "starter"}
    exec((starter / "model.py.txt").read_text(encoding="utf-8"), names)
    table = admbpy.read_table(starter / "stock.csv")
    return names["Schaefer"](catch=table.iloc[:, 0], index=table.iloc[:, 1:]).fit()


@pytest.fixture(autouse=True)
def _doctest_names(request):
    """Runs a docstring's examples in an empty folder, with `ad`, `np`, `jnp`, `pd` and, if used, `fit` and `stock`."""
    if not isinstance(request.node, pytest.DoctestItem):
        return
    import jax.numpy as jnp
    import numpy as np
    import pandas as pd

    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    names = request.node.dtest.globs
    names.update(ad=admbpy, np=np, jnp=jnp, pd=pd)
    source = "".join(example.source for example in request.node.dtest.examples)
    first_use = re.search(r"(?<![.\w])fit\b( = )?", source)
    if first_use and not first_use[1]:
        names["fit"] = request.getfixturevalue("readme_fit")
    if re.search(r"(?<![.\w])stock\.(forecast|mse|tune|reference_points)", source):
        names["stock"] = request.getfixturevalue("starter_fit")
