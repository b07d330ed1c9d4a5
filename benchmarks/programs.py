"""Run a folder of ADMB programs with `admbpy run`, and compare each with its stored results.

    python benchmarks/programs.py FOLDER [NAME ...]

Each subfolder is one program, with its template and inputs. It runs in a copy, so nothing in it is changed. If it has
several templates or needs flags, a file `command` holds what follows `admbpy run`, such as `pm -lenient_data`. The
stored results are in its subfolder `admb`, or else beside the inputs.

A program matches if it exits with 0, its objective is within 1e-4, and every standard error is within 1%. A line of a
report agrees if it has the same words, and each number is within 0.1% or 1e-4. Times are in processor seconds.
"""

import argparse
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections import defaultdict
from itertools import zip_longest
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

import admbpy as ad

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_NO_REPORT = re.compile(r"\.(par|bar|std|cor|eva|hes|cov|psv|plt|log|[pbr]\d\d)$")
"""ADMB's own files, and those of early phases."""
_SECONDS = "seconds.txt"


class Run(NamedTuple):
    status: int
    seconds: float
    megabytes: float
    last_line: str


def run(command: list[str], folder: Path, limit: float) -> Run:
    with tempfile.TemporaryFile() as errors:
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(command, cwd=folder, stdin=quiet, stdout=quiet, stderr=errors)
        timer = threading.Timer(limit, process.kill)
        timer.start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
        finally:
            timer.cancel()
        process.returncode = os.waitstatus_to_exitcode(status)
        errors.seek(0)
        lines = errors.read().decode(errors="replace").splitlines() or [""]
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Run(process.returncode, usage.ru_utime + usage.ru_stime, megabytes, lines[-1])


def copy_inputs(program: Path, work: Path) -> None:
    """With their times set to zero, which shows the files that a run writes."""
    shutil.copytree(program, work, ignore=shutil.ignore_patterns("admb"), dirs_exist_ok=True)
    for path in work.rglob("*"):
        os.utime(path, (0, 0))


def written(work: Path) -> list[Path]:
    return sorted(path for path in work.iterdir() if path.is_file() and path.stat().st_mtime > 0)


def record(program: Path, template: Path, flags: list[str], built: Path, limit: float) -> None:
    """Store ADMB's results and its time. The template is compiled in `built`, unless it has been."""
    if not (executable := built / template.stem).exists():
        shutil.copytree(template.parent, built, ignore=shutil.ignore_patterns("admb"), dirs_exist_ok=True)
        subprocess.run(["admb", "-f", template.stem], cwd=built, capture_output=True, check=False)
    if executable.exists():
        with tempfile.TemporaryDirectory() as name:
            copy_inputs(program, work := Path(name))
            seconds = run([str(executable), *flags], work, limit).seconds
            (program / "admb").mkdir()
            (program / "admb" / _SECONDS).write_text(f"{seconds:.3f}\n")
            for path in written(work):
                shutil.copy(path, program / "admb")


def lines_by_words(path: Path) -> dict[str, list[np.ndarray]]:
    """The numbers of each line, under its words, so that an extra line does not displace the rest."""
    found = defaultdict(list)
    for line in filter(str.strip, path.read_text(encoding="latin-1").splitlines()):
        found[" ".join(_NUMBER.sub("0", line).split())].append(np.array(_NUMBER.findall(line), float))
    return found


def compare_report(ours: Path, theirs: Path) -> tuple[int, int]:
    """The stored lines that we do not have or that differ, and all of them."""
    found, stored = lines_by_words(ours) if ours.exists() else {}, lines_by_words(theirs)
    agree = [
        b is not None and np.allclose(b, a, rtol=1e-3, atol=1e-4)
        for words, rows in stored.items()
        for a, b in zip_longest(rows, found.get(words, [])[: len(rows)])
    ]
    return agree.count(False), len(agree)


def compare_errors(ours: Path, theirs: Path) -> tuple[int, int]:
    """The standard errors that agree, and all that are stored."""
    stored = ad.read_admb(theirs)
    found = ad.read_admb(ours) if ours.exists() else None
    if found is None or found["name"].tolist() != stored["name"].tolist():
        return 0, len(stored)
    # The error of a constant is rounding, in proportion to its value.
    room = 0.01 * stored["se"] + 1e-10 * stored["value"].abs() + 1e-14
    return int(((found["se"] - stored["se"]).abs() <= room).sum()), len(stored)


def compare(work: Path, stored: Path, name: str) -> tuple[bool, list[str]]:
    """Whether the fit matches, and the cells for its objective, errors and reports."""
    new = written(work)
    par = next((path for path in new if path.suffix == ".par" and (stored / path.name).exists()), None)
    gap = ad.read_admb(par).objective - ad.read_admb(stored / par.name).objective if par else math.nan
    std = f"{par.stem if par else name}.std"
    if work / std not in new:
        (work / std).unlink(missing_ok=True)
    good, count = compare_errors(work / std, stored / std) if (stored / std).exists() else (0, 0)
    names = {path.name for path in new if not _NO_REPORT.search(path.name)} | {f"{name}.rep"}
    reports = {
        each: compare_report(work / each, stored / each) for each in names if (stored / each).is_file()
    }
    differing = [
        f"{each}: {bad} of {lines} lines differ" for each, (bad, lines) in sorted(reports.items()) if bad
    ]
    agreeing = [f"{len(reports) - len(differing)} of {len(reports)} agree"] if reports else []
    cells = [
        f"{gap:+.1e}" if par else "none",
        f"{good} of {count}" if count else "",
        "; ".join(agreeing + differing),
    ]
    return abs(gap) <= 1e-4 and good == count, cells


def command_for(program: Path, shared: Path | None) -> tuple[Path, list[str]] | None:
    """The template and the flags, or None if the folder does not show them."""
    if (program / "command").is_file():
        name, *flags = shlex.split((program / "command").read_text())
        return shared or program / f"{name.removesuffix('.tpl')}.tpl", flags
    templates = [shared] if shared else list(program.glob("*.tpl"))
    return (templates[0], []) if len(templates) == 1 else None


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="the programs to run (default: all)")
    parser.add_argument("--template", type=Path, help="one template for all, as for Stock Synthesis's models")
    parser.add_argument("--flags", default="", help='for every run, as in --flags="-lenient_data"')
    parser.add_argument(
        "--record", action="store_true", help="first make any missing `admb` folder with ADMB"
    )
    parser.add_argument("--limit", type=float, default=1800, help="seconds before a run is stopped")
    options = parser.parse_args()
    shared = options.template and options.template.absolute()
    programs = [options.folder / name for name in options.names] or sorted(options.folder.iterdir())
    matches, ratios = [], []
    print(
        "| Program | Match | Objective less the stored | Errors that agree | Reports | Seconds | ADMB's | MB |"
    )
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for program in (each.absolute() for each in programs if each.is_dir() or options.names):
            if (command := command_for(program, shared)) is None:
                print(f"| {program.name} | Not run: it needs one template, or a file `command` |")
                matches.append(False)
                continue
            template, flags = command[0], [*command[1], *shlex.split(options.flags), "-nox"]
            if options.record and not (program / "admb").exists():
                built = Path(scratch, "built", "shared" if shared else program.name)
                record(program, template, flags, built, options.limit)
            stored = program / "admb" if (program / "admb").is_dir() else program
            copy_inputs(program, work := Path(scratch, "runs", program.name))
            model = template if shared else template.relative_to(program)
            ours = run([sys.executable, "-m", "admbpy", "run", str(model), *flags], work, options.limit)
            same, cells = compare(work, stored, template.stem)
            shutil.rmtree(work)
            matches.append(same and ours.status == 0)
            verdict = (
                f"Exit {ours.status}: {ours.last_line[:200]}" if ours.status else "Yes" if same else "No"
            )
            theirs = float((stored / _SECONDS).read_text()) if (stored / _SECONDS).exists() else 0.0
            ratios += [ours.seconds / theirs] if theirs and matches[-1] else []
            costs = [f"{ours.seconds:.1f}", f"{theirs:.2f}" if theirs else "", f"{ours.megabytes:.0f}"]
            print("|", " | ".join([program.name, verdict, *cells, *costs]), "|", flush=True)
    print(f"\n{sum(matches)} of {len(matches)} match.")
    if ratios:
        print(
            f"Over {len(ratios)} of them, our time is {geometric_mean(ratios):.2f} times ADMB's (geometric mean)."
        )
    return 0 if matches and all(matches) else 1


if __name__ == "__main__":
    sys.exit(main())
