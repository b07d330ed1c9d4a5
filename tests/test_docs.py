"""The ```python blocks of each page run, in order, and its links lead somewhere."""

import re
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


def prose(page):
    return re.sub(r"```.*?```|`[^`\n]*`|^    [^\n]*", "", page.read_text(), flags=re.S | re.M)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for number, example in enumerate(examples(page), 1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), vars(module))


def test_links_lead_to_files():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]*)?\)", prose(page))
    ]
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_every_public_name():
    import admbpy as ad

    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in ad.__all__ if not re.search(rf"`(ad\.)?{name}\b", reference)] == []
    assert all(getattr(ad, name) for name in ad.__all__)
    methods = [name for cls in (ad.Model, ad.Fit) for name in dir(cls) if not name.startswith("_")]
    assert [name for name in methods if not re.search(rf"[.`]{name}\b", reference)] == []
