"""The package's shape: imports point one way, and a wheel holds every package."""

import ast
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_startup",
    "core",
    "tables graph",
    "tape xla",
    "model",
    "search",
    "inference",
    "sweeps",
    "admb results",
    "data fisheries",
    "models",
    "plots",
    "report",
    "cli __main__",
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


def imported(path):
    """The parts of admbpy that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("admbpy."))


def test_imports_point_one_way():
    upward = []
    for path in (ROOT / "admbpy").rglob("*.py"):
        place = path.relative_to(ROOT / "admbpy").parts[0].removesuffix(".py")
        if place not in ("__init__", "_startup"):
            upward += [(str(path), part) for part in imported(path) if RANK.get(part, -1) > RANK[place]]
    assert upward == []


def test_stock_models_use_only_the_public_api():
    used = {part for path in (ROOT / "models").rglob("*.py") for part in imported(path)}
    assert used & RANK.keys() <= {"data", "fisheries", "models"}


def test_every_package_is_in_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [
        ".".join(["admbpy", *path.parent.relative_to(ROOT).parts]).replace("admbpy.admbpy", "admbpy")
        for top in ("admbpy", "models", "data")
        for path in (ROOT / top).rglob("__init__.py")
    ]
    assert sorted(listed) == sorted(found)
