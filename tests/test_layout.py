"""The package's shape: imports point one way, private names stay private, and a wheel holds every package."""

import ast
import functools
import tomllib
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import connected_components

ROOT = Path(__file__).parents[1]
LAYERS = [
    "core",
    "tables graph",
    "_startup tape xla",
    "model",
    "search",
    "inference",
    "sweeps",
    "advice",
    "admb results",
    "data fisheries",
    "models",
    "plots",
    "report",
    "cli __main__",
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


# Python's own, of named tuples, enumerations and locks.
STANDARD_NAMES = {"_asdict", "_field_defaults", "_fields", "_make", "_replace", "_value_", "_at_fork_reinit"}


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts if parts[0] == "admbpy" else ("admbpy", *parts)).removesuffix(".__init__")


FILES = {
    module_name(path): path for top in ("admbpy", "models", "data") for path in (ROOT / top).rglob("*.py")
}


@functools.cache
def nodes(module):
    return list(ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))))


def imported_names(module):
    """The full names in admbpy that a module imports, inside functions and for type checkers too."""
    for node in nodes(module):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.startswith("admbpy."))


def imported_modules(module):
    """Leaves out `admbpy` itself, which imports each public name only when it is first used."""
    found = {name if name in FILES else name.rpartition(".")[0] for name in imported_names(module)}
    return found - {"admbpy", module}


def place(module):
    return module.split(".")[1]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def foreign_private_names(module):
    """Those that it imports, or uses as attributes without defining them. A subclass may use its bases' on `self`."""
    own, used = set(), set()
    for node in nodes(module):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            (own if ast.unparse(node.value) in ("self", "cls", "super()") else used).add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            used |= {name.value for name in node.args[1:2] if isinstance(name, ast.Constant)}
    imported = {name.rpartition(".")[2] for name in imported_names(module) if name not in FILES}
    return sorted(filter(is_private, (used - own - STANDARD_NAMES) | imported))


def cycles():
    """Each group of modules that all lead to one another."""
    names = sorted(FILES.keys() - {"admbpy"})
    edges = [[other in found for other in names] for found in map(imported_modules, names)]
    groups = connected_components(np.array(edges), connection="strong")[1]
    found = [[names[i] for i in np.flatnonzero(groups == group)] for group in set(groups)]
    return [group for group in found if len(group) > 1]


def test_imports_point_one_way():
    upward = [
        (module, other)
        for module in FILES.keys() - {"admbpy"}
        for other in imported_modules(module)
        if RANK[place(other)] > RANK[place(module)]
    ]
    assert upward == []


def test_there_is_no_import_cycle():
    assert cycles() == []


def test_no_module_reads_the_private_names_of_another():
    found = {module: foreign_private_names(module) for module in FILES}
    del found["admbpy.graph.jax_internals"]  # Its one job is to hold every use of JAX's private names.
    assert {module: names for module, names in found.items() if names} == {}


def test_stock_models_use_only_the_public_api():
    models = [module for module in FILES if module.startswith("admbpy.models")]
    used = {place(other) for module in models for other in imported_modules(module)}
    assert used <= {"data", "fisheries", "models"}


def test_every_package_is_in_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [
        ".".join(["admbpy", *path.parent.relative_to(ROOT).parts]).replace("admbpy.admbpy", "admbpy")
        for top in ("admbpy", "models", "data")
        for path in (ROOT / top).rglob("__init__.py")
    ]
    assert sorted(listed) == sorted(found)
