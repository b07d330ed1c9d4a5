"""admbpy beside TMB: `./run python benchmarks/run.py [SECTION ...]`, on an idle Linux machine.

Prints the Markdown tables of docs/speed.md. The sections are fits, bootstrap, mcmc, waiting and growth.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import peer
from cases import CASES

HERE = Path(__file__).resolve().parent
Row = Sequence[str]


def measure(*arguments: Any, cores: int = 1) -> dict[str, Any] | None:
    """In a fresh process held to this many cores, as is the R that it starts. None if it fails."""
    allowed = sorted(os.sched_getaffinity(0))[-cores:]
    done = subprocess.run(
        [sys.executable, HERE / "measure.py", *map(str, arguments)],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    return None if done.returncode else json.loads(done.stdout.splitlines()[-1])


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def fits() -> Iterator[Row]:
    yield "Case", "admbpy", "TMB", "Times faster", "Gap in the objective"
    for name in CASES:
        if (m := measure("fit", name)) is None:
            yield name, "failed", "", "", ""
        else:
            yield (
                name,
                duration(m["ours"]),
                duration(m["tmb"]),
                f"{m['tmb'] / m['ours']:.1f}",
                f"{m['objective']:.0e}",
            )


def bootstrap() -> Iterator[Row]:
    yield (
        "Case",
        "admbpy",
        "TMB",
        "Times faster",
        "Without TMB's taping",
        "Gain on 2 cores",
        "Converged",
        "Gradients",
    )
    for name, count in (("catch-at-age", 5000), ("states-200", 1000)):
        one, two = measure("bootstrap", name, count, 100), measure("two_cores", name, 3 * count, cores=2)
        if one is None or two is None:
            yield name, "failed", "", "", "", "", "", ""
            continue
        ratios = (f"{one['ours'] / one[peer]:.0f}" for peer in ("tmb", "tmb_untaped"))
        rates = f"{one['ours']:.0f} /s", f"{one['tmb']:.1f} /s"
        gradients = f"{one['gradient']:.0e}, TMB {one['tmb_gradient']:.0e}"
        yield name, *rates, *ratios, f"{two['gain']:.2f}", f"{one['converged']:.1%}", gradients


def mcmc() -> Iterator[Row]:
    yield "Sampler", "Smallest ESS", "Time", "ESS a second", "admbpy's lead"
    m = measure("mcmc") or {}
    for name in ("admbpy", "tmb_joint", "tmb_laplace") if m else ():
        rate = m[name]["ess_per_second"]
        lead = f"{m['admbpy']['ess_per_second'] / rate:.1f}"
        yield name, f"{m[name]['smallest_ess']:.0f}", duration(m[name]["seconds"]), f"{rate:.0f}", lead


def _process(arguments: Sequence[str], cache: str) -> float:
    began = time.perf_counter()
    # An installed package has its bytecode, as JAX and pandas do.
    environment = {**os.environ, "ADMBPY_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run(
        [sys.executable, *arguments], env=environment, cwd=HERE, check=True, stdout=subprocess.DEVNULL
    )
    return time.perf_counter() - began


def waiting() -> Iterator[Row]:
    yield "Whole process", "Empty cache", "Warm cache", "TMB, compilation included", "Times faster"
    jobs = {
        f"`admbpy fit {name}`": ["-m", "admbpy", "fit", name] for name in ("kingklip-aspm", "hake-schaefer")
    }
    jobs |= {name: ["-c", f"import cases; cases.CASES[{name!r}]().model.fit()"] for name in ("states-200",)}
    for name, arguments in jobs.items():
        units, cold, warm = [], [], []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as cache:
                units.append(_process(["-c", "import jax, pandas"], "off"))
                cold.append(_process(arguments, cache))
                warm.append(_process(arguments, cache))
        theirs = "", ""
        if name in CASES:
            case = CASES[name]()
            began = time.perf_counter()
            peer.build(case.template, again=True)
            peer.fit(case, repeats=1)
            taken = time.perf_counter() - began
            theirs = duration(taken), f"{taken / median(cold):.1f}"
        yield (
            name,
            *(f"{duration(t)} = {t / median(units):.1f} units" for t in (median(cold), median(warm))),
            *theirs,
        )


def growth() -> Iterator[Row]:
    yield "Case", "Parameters + effects", "Time", "Peak memory", "Gradient / objective", "Fit / derivatives"
    sizes = [
        ("production", 50),
        ("production", 500),
        ("catch_at_age", 34),
        ("catch_at_age", 340),
        *(("state_space", n) for n in (200, 2000, 10_000, 100_000)),
    ]
    for builder, size in sizes:
        if (m := measure("growth", builder, size)) is not None:
            name = f"{builder.replace('_', '-')}, {size:,} years" + (
                "" if m["converged"] else " (not converged)"
            )
            cost = duration(m["seconds"]), f"{m['megabytes']:.0f} MB"
            ratios = f"{m['gradient_over_value']:.1f}", f"{m['fit_over_derivatives']:.1f}"
            yield name, f"{m['parameters']} + {m['effects']:,}", *cost, *ratios
    for count in (100_000, 1_000_000):
        if (m := measure("replicates", count, cores=2)) is not None:
            name = f"catch-at-age, {count:,} replicates on 2 cores, {m['converged']:.1%} converged"
            yield name, "", duration(m["seconds"]), f"{m['megabytes']:.0f} MB", "", ""


SECTIONS = {section.__name__: section for section in (fits, bootstrap, mcmc, waiting, growth)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= SECTIONS.keys():
        raise SystemExit(__doc__)
    for title in sys.argv[1:] or SECTIONS:
        print(f"\n## {title}\n")
        for number, row in enumerate(SECTIONS[title]()):
            print(f"| {' | '.join(row)} |" + ("" if number else "\n|" + "---|" * len(row)), flush=True)
