"""Settings for every test, and the names that the examples in docstrings may use."""

import gc
import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent

# Tests neither read nor fill the user's own cache. Every process of one run inherits this folder.
OWN_CACHE = None
if "ADMBPY_CACHE" not in os.environ:
    OWN_CACHE = os.environ["ADMBPY_CACHE"] = tempfile.mkdtemp(prefix="admbpy-test-cache-")
# Compiling is most of a test's time, and unoptimised code compiles four times faster. Set XLA_FLAGS
# to anything, even to nothing, to test the code that users get.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("MPLBACKEND", "Agg")

import admbpy  # noqa: E402

# Tracing makes many small objects, which need not be collected at the usual rate.
gc.set_threshold(100_000, 20, 100)

collect_ignore = ["admbpy/cli/starter"]  # patterns for `admbpy new`, not modules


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


@pytest.fixture(autouse=True)
def _doctest_names(request):
    """Runs a docstring's examples in an empty folder, with `ad`, `np`, `jnp`, `pd` and, if used, `fit`."""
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
