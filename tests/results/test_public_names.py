"""`import admbpy` is light, and type checkers still see every public name."""

import ast
import subprocess
import sys
from pathlib import Path

import admbpy as ad


def test_type_checkers_import_each_public_name_from_its_home():
    tree = ast.parse(Path(ad.__file__).read_text(encoding="utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    seen = {alias.name: node.module for node in block.body for alias in node.names if node.module != "admbpy"}
    assert seen == {name: f"admbpy.{module}" for name, module in ad._MODULES.items()}


def test_importing_loads_no_large_library_and_a_fit_needs_no_jax():
    script = (
        "import sys, admbpy; print({'jax', 'numpy', 'pandas'} & set(sys.modules)); "
        "admbpy.Fit; print('jax' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["set()", "False"]
