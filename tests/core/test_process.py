"""What happens in a fresh process: imports, precision and the cache of compiled programs."""

import json
import os
import subprocess
import sys

import pytest

SCRIPT = """
import json, sys
import jax.numpy as jnp
assert jnp.ones(1).dtype == "float32"
import admbpy as ad
from admbpy.xla.compiled import compilations

class Mean(ad.Model):
    y = ad.Data("n")
    mean = ad.Parameter(1.0)

    def procedure(self):
        self.observe("y", ad.MultivariateNormal(self.mean * float(sys.argv[1]), jnp.eye(2) + self.mean**2 * 0))
        self.report("gap", jnp.diff(self.y)[0])

fit = Mean(y=[2.0, 2 + 2e-9]).fit(engine="xla")
assert abs(fit.estimate("gap") - 2e-9) < 1e-15
print(json.dumps([fit.estimate("mean"), compilations.total()]))
"""


def python(code, *arguments, **settings):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], env=environment | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_admbpy_loads_nothing_heavy():
    assert (
        python("import admbpy, sys; print({'jax', 'pandas', 'numpy'} & set(sys.modules))").strip() == "set()"
    )
    heavy = "{'matplotlib', 'dask', 'scipy.sparse', 'scipy.stats'}"
    assert python(f"import admbpy, sys; admbpy.Model; print({heavy} & set(sys.modules))").strip() == "set()"


def test_a_users_own_xla_flags_are_kept():
    own = "--xla_backend_extra_options=a=1 --xla_dump_to=x"
    flags = python("import admbpy, os; print(os.environ['XLA_FLAGS'])", XLA_FLAGS=own)
    assert ",a=1 --xla_dump_to=x" in flags and flags.count("extra_options") == 1


def test_the_cache_serves_a_second_process_and_never_changes_or_stops_a_fit(tmp_path):
    def fit(factor, cache):
        return json.loads(python(SCRIPT, factor, ADMBPY_CACHE=str(cache)))

    estimate, compiled = fit("1", tmp_path)
    assert estimate == pytest.approx(2) and compiled == 3
    assert fit("1", tmp_path) == [estimate, 0]
    assert fit("2", tmp_path) == [pytest.approx(estimate / 2), 3]
    for entry in tmp_path.iterdir():
        content = bytearray(entry.read_bytes())
        content[len(content) // 2] ^= 1
        entry.write_bytes(content)
    assert fit("1", tmp_path) == [estimate, 3]
    assert fit("1", entry / "not a folder") == [estimate, 3]
