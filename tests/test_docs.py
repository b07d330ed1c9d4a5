"""The manual: each page's examples run, its links lead somewhere, and the reference has every public name."""

import html
import os
import re
import shlex
import subprocess
import sys
import types
from pathlib import Path

import pytest

import admbpy as ad
from admbpy import cli, tables
from admbpy.models import published

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """The ```python blocks, and the tutorial's commands. A ```py block is a fragment, and is not run."""
    languages = "python|sh" if page.name == "tutorial.md" else "python"
    return re.findall(rf"^```({languages})\n(.*?)^```", text_of(page), re.S | re.M)


def prose(page):
    return re.sub(r"```.*?```|`[^`\n]*`|^    [^\n]*", "", text_of(page), flags=re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", text_of(page), flags=re.S), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def run_commands(lines, monkeypatch):
    for program, *arguments in map(shlex.split, lines.splitlines()):
        if program == "cd":
            monkeypatch.chdir(arguments[0])
            monkeypatch.syspath_prepend(os.getcwd())
        else:
            assert program == "admbpy" and cli.main(arguments) == 0


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_examples_run_and_make_the_pictures_that_are_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for number, (language, example) in enumerate(examples(page), 1):
        if language == "sh":
            run_commands(example, monkeypatch)
        else:
            exec(compile(example, f"{page.name}, example {number}", "exec"), vars(module))
    sys.modules.pop("model", None)  # the tutorial's model.py
    assert [name for name in re.findall(r"\]\(images/(.*?)\)", prose(page)) if not Path(name).exists()] == []


def test_links_lead_to_files_and_headings():
    broken = []
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", prose(page)):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, file, anchor))
    assert broken == []


def test_the_navigation_lists_every_page():
    listed = re.findall(r"- (\S+\.md)$", text_of(ROOT / "mkdocs.yml"), re.M)
    assert sorted(listed) == sorted(page.relative_to(DOCS).as_posix() for page in PAGES[1:])


def test_the_manual_builds_and_its_reference_has_every_public_name(tmp_path):
    pytest.importorskip("mkdocstrings")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    built = html.unescape("".join(map(text_of, (tmp_path / "reference").glob("*.html"))))
    names = [name for name in ad.__all__ if getattr(ad, name)]
    names += [f"tables.{name}" for name in tables.__all__ if name not in ad.__all__]
    names += [f"{module}.{name}" for module in ("fisheries", "plots") for name in getattr(ad, module).__all__]
    for cls in (ad.Model, ad.Fit, ad.Posterior, ad.Comparison):
        names += [f"{cls.__name__}.{name}" for name in dir(cls) if not name.startswith("_")]
    assert [name for name in names if f'id="admbpy.{name}"' not in built] == []
    assert "<blockquote>" not in built  # which is what Markdown makes of an example that is not fenced


def test_the_counts_of_published_values_are_those_of_reproduce():
    rows = re.findall(
        r"^\| `(\S+)` \| (\d+) \| (\d+) \| (\d+) \|.*\| (\d+) \|$", text_of(DOCS / "published.md"), re.M
    )
    shown = {check: list(map(int, counts)) for check, *counts in rows}
    assert shown.keys() == published.checks().keys()

    # The checks that are quick, and draw no random numbers.
    quick = "calibration-thresholds kingklip-ry kingklip-aspm linefish-management thesis-key-variance thesis-seabirds"
    for check, verdicts in published.reproduce(quick.split()).groupby("check").verdict:
        tested = [
            (verdicts == each).sum()
            for each in (published.REPRODUCED, published.CLOSE, published.NOT_REPRODUCED)
        ]
        assert shown[check] == [*tested, len(verdicts) - sum(tested)], check
