"""admbpy beside RTMB, TMB and ADMB: `./run python benchmarks/run.py [SECTION ...]`, on an idle Linux machine.

Prints the Markdown tables of docs/speed.md. The sections are first, waiting, fits, bootstrap, mcmc, swordfish,
loop and growth. R must find RTMB and TMB, and `admb` and `jags` must be on the PATH.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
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


def first() -> Iterator[Row]:
    yield "Case", "admbpy", "RTMB", "Our time / RTMB's", "Gap in the objective"
    for name in [name for name in CASES if name not in ("kingklip-recruitment", "sdv_multi")]:
        runs = [measure("first", name)]
        runs += [measure("first", name) for _ in range(2 if runs[0] and runs[0]["theirs"] < 0.3 else 0)]
        if None in runs:
            yield name, "failed", "", "", ""
            continue
        ours, theirs, gap = (median(m[key] for m in runs if m) for key in ("ours", "theirs", "objective"))
        yield name, duration(ours), duration(theirs), f"{ours / theirs:.2f}", f"{gap:.0e}"


def fits() -> Iterator[Row]:
    yield "Case", "Tape", "XLA", "TMB", "Tape's lead", "XLA's lead"
    for name in [name for name in CASES if name not in ("catch-at-age-loop", "nested")]:
        if (m := measure("fit", name)) is None:
            yield name, "failed", "", "", "", ""
        else:
            times = [duration(m[key]) for key in ("tape", "xla", "tmb")]
            yield name, *times, *(f"{m['tmb'] / m[key]:.1f}" for key in ("tape", "xla"))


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


def swordfish() -> Iterator[Row]:
    yield "Sampler", "Smallest ESS", "Largest R-hat", "Processor time", "ESS a second", "Median r and K"
    m = measure("swordfish") or {}
    for name in ("admbpy", "JAGS") if m else ():
        ess, r_hat, seconds, r, K = m[name].values()
        verdict = ", NOT CONVERGED" * (name == "admbpy" and not m["converged"])
        yield (
            name + verdict,
            f"{ess:.0f}",
            f"{r_hat:.3f}",
            duration(seconds),
            f"{ess / seconds:.3g}",
            f"{r:.3f}, {K:,.0f}",
        )


def loop() -> Iterator[Row]:
    yield "Runs of 30 years", "Time", "Time a run", "Peak memory", "Mean catch"
    for runs, side, cores in ((20, "theirs", 1), (1000, "ours", 1), (1000, "ours", 2), (10_000, "ours", 2)):
        if (m := measure("closed_loop", runs, side, cores=cores)) is not None:
            name = f"{'admbpy' if side == 'ours' else 'RTMB'}, {runs:,} on {cores} core{'s' * (cores > 1)}"
            memory = f"{m['megabytes']:.0f} MB" * (side == "ours")
            yield name, duration(m["seconds"]), duration(m["seconds"] / runs), memory, f"{m['catch']:.0f}"


def _process(command: Sequence[str | Path], folder: str | Path = HERE) -> float:
    began = time.perf_counter()
    # An installed package has its bytecode, as JAX and pandas do.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run(command, env=environment, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - began


def waiting() -> Iterator[Row]:
    yield "Whole process", "admbpy", "Peer", "Our time / the peer's"

    def row(title: str, ours: Callable[[], float], theirs: Callable[[], float]) -> Row:
        ours()  # The kernels and the bytecode are compiled once for each installation.
        a, b = map(median, zip(*((ours(), theirs()) for _ in range(5)), strict=True))
        return title, duration(a), duration(b), f"{a / b:.2f}"

    for name in ("catch-at-age", "states-200"):
        with peer.job_file(CASES[name]()) as job:
            ours = partial(
                _process, [sys.executable, "-c", f"import cases; cases.CASES[{name!r}]().model.fit()"]
            )
            yield row(f"{name}, beside RTMB", ours, partial(_process, ["Rscript", peer.RTMB, job, "alone"]))
    with tempfile.TemporaryDirectory() as folder:
        for path in (HERE.parent / "tests" / "peers").glob("cohorts.*"):
            shutil.copy(path, folder)
        ours = partial(_process, [sys.executable, "-m", "admbpy", "run", "cohorts", "-nox"], folder)
        admb = partial(_process, ["sh", "-c", "admb -f cohorts && ./cohorts -nox"], folder)
        yield row("A small template to its .std, beside ADMB's compile and run", ours, admb)


def growth() -> Iterator[Row]:
    yield "Case", "Parameters + effects", "Tape: first, again, memory", "XLA: first, again, memory"
    sizes = {"catch_at_age": (34, 340), "state_space": (2000, 20_000, 200_000), "groups": (5000, 50_000)}
    for builder, size in ((builder, size) for builder, each in sizes.items() for size in each):
        runs = [measure("growth", builder, size, engine) for engine in ("tape", "xla")]
        costs = [
            f"{duration(m['first'])}, {duration(m['again'])}, {m['megabytes']:.0f} MB"
            if m and m["converged"]
            else "failed"
            for m in runs
        ]
        counts = next((f"{m['parameters']} + {m['effects']:,}" for m in runs if m), "")
        yield f"{builder.replace('_', '-')}, {size:,}", counts, *costs
    for count in (100_000, 1_000_000):
        if (m := measure("replicates", count, cores=2)) is not None:
            name = f"catch-at-age, {count:,} replicates on 2 cores, {m['converged']:.1%} converged"
            yield name, "", "", f"{duration(m['seconds'])}, {m['megabytes']:.0f} MB"


SECTIONS = {
    section.__name__: section for section in (first, waiting, fits, bootstrap, mcmc, swordfish, loop, growth)
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= SECTIONS.keys():
        raise SystemExit(__doc__)
    for title in sys.argv[1:] or SECTIONS:
        print(f"\n## {title}\n")
        for number, row in enumerate(SECTIONS[title]()):
            print(f"| {' | '.join(row)} |" + ("" if number else "\n|" + "---|" * len(row)), flush=True)
