"""The commands and their options. Nothing here may import JAX or pandas."""

import argparse
import contextlib
import difflib
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Protocol

from admbpy import __version__
from admbpy.cli import console

_ABOUT = "Statistical models for fisheries and ecology: AD Model Builder's job, in Python."
_EXAMPLES = """\
to begin:
  admbpy fit kingklip-aspm --report kingklip.html       a bundled assessment
  admbpy fit surplus-production --data stock.xlsx --report stock.html
                                                        your year, catch and index columns
  admbpy new my-stock                                   a model of your own to edit

`admbpy COMMAND --help` gives each command's options.

exit status: 0 success; 1 not converged, or out of tolerance; 2 bad input"""


class _Group(Protocol):
    """A parser or one of its groups of options."""

    def add_argument(self, *args: Any, **kwargs: Any) -> argparse.Action: ...

    def add_mutually_exclusive_group(self) -> "_Group": ...


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)

    def error(self, message: str) -> NoReturn:
        """Exit with the message alone, since the usage would bury it."""
        if "required" in message and ("MODEL" in message or "NAME" in message):
            message += ", before any option"
        self.exit(console.BAD_INPUT, f"error: {message}. See `{self.prog} --help`.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The command and its options. Raises SystemExit after help, or after a message about bad arguments."""
    parser = _Parser(prog="admbpy", description=_ABOUT, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"admbpy {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, (summary, example, add_options) in _COMMANDS.items():
        about = f"{summary[0].upper()}{summary[1:]}.\n\nexample: admbpy {name} {example}"
        command = commands.add_parser(name, help=summary, description=about)
        if name in argv[:1]:
            add_options(command)
    if not argv or argv[0] == "help":
        return parse([*argv[1:2], "--help"])
    options, unknown = parser.parse_known_args(argv, argparse.Namespace(argv=list(argv)))
    if unknown:
        chosen = commands.choices.get(options.command, parser)
        close = difflib.get_close_matches(
            unknown[0], re.findall(r"(?<!\S)--?[a-z][\w-]*", chosen.format_help()), 1
        )
        chosen.error(f"{unknown[0]!r} is not understood" + (f" (did you mean {close[0]}?)" if close else ""))
    return options


def _number(kind: type, good: Callable[[Any], bool], rule: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if good(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {rule}, not {text!r}")

    return convert


_count = _number(int, lambda n: 0 < n < 2**31, "a whole number above 0")
_whole = _number(int, lambda n: 0 <= n < 2**32, "a whole number from 0 to 4294967295")
_years = _number(int, lambda n: 0 < n <= 1000, "a whole number from 1 to 1000")
_share = _number(float, lambda x: 0 < x < 1, "between 0 and 1, such as 0.95")
_real = _number(float, math.isfinite, "a number")
_catch = _number(float, lambda x: 0 <= x < math.inf, "a number, 0 or more, with spaces between several")


def _pair(kind: type, mark: str, rule: str) -> Callable[[str], object]:
    def convert(text: str) -> object:
        with contextlib.suppress(ValueError):
            first, second = map(kind, text.split(mark))
            return first, second
        raise argparse.ArgumentTypeError(f"must be {rule}, not {text!r}")

    return convert


def _intermediate(text: str) -> dict[str, float]:
    kind, _, value = text.partition("=")
    if kind not in ("catch", "F", "multiplier"):
        raise argparse.ArgumentTypeError(f"must be like catch=40000, F=0.3 or multiplier=1, not {text!r}")
    return {kind: _catch(value)}


def _several(group: _Group, *flags: str, **options: Any) -> None:
    """An option that takes several values, and may be repeated."""
    group.add_argument(*flags, nargs="+", action="extend", default=[], **options)


def _with_model(
    parser: argparse.ArgumentParser, add_own: Callable[[_Group], None] | None = None, more: str = ""
) -> _Group:
    """The options of every command that fits. Returns the group of outputs."""
    parser.usage = f"%(prog)s MODEL{more} [--data FILE ...] [options]"
    parser.add_argument(
        "model", metavar="MODEL", help="a name from `admbpy list`, or your own FILE.py[:Class]"
    )
    parser.set_defaults(anyway=False)
    if add_own is not None:
        own = parser.add_argument_group("this command")
        add_own(own)
        own.add_argument("--anyway", action="store_true", help="carry on from a fit that did not converge")

    data = parser.add_argument_group("data")
    tables = (
        "CSV, TSV or xlsx tables, whose columns are matched to the model's inputs by name; INPUT=FILE gives "
        "a whole table to one input, and FILE.xlsx:SHEET names a sheet"
    )
    _several(data, "--data", metavar="FILE", help=tables)
    _several(data, "--set", metavar="INPUT=VALUE", help="an input that is in no table: M=0.2 curve=fox")
    _several(
        data, "--use", metavar="INPUT=COLUMNS", help="say which columns an input is: index=spring,autumn"
    )
    _several(data, "--ignore", metavar="COLUMN", help="columns to leave out")
    data.add_argument("--se-scale", choices=["log", "natural"], help="of the SE columns of indices")
    data.add_argument("--check", action="store_true", help="show how the data were understood, and stop")

    out = parser.add_argument_group("output")
    out.add_argument("--report", "-o", metavar="FILE.html", help="write a self-contained report")
    _tabular(out)
    out.add_argument("--level", type=_share, default=0.95, help="of intervals in CSV and JSON (default 0.95)")

    fit = parser.add_argument_group("fitting")
    _several(fit, "--start", metavar="NAME=VALUE", help='starting values: K=5e4 "log_q[spring]=-2"')
    _several(fit, "--fix", "--fixed", metavar="NAME=VALUE", help="hold parameters at these values")
    fit.add_argument("--max-evaluations", type=_count, metavar="N", help="the budget of each phase")
    fit.add_argument(
        "--engine",
        choices=["auto", "tape", "xla"],
        default="auto",
        help="tape starts at once, and xla compiles first for long sweeps (default auto)",
    )

    files = parser.add_argument_group("reading tables (needed only when a message asks for one)")
    _several(files, "--sheet", metavar="NAME", help="the sheets of a workbook to read")
    _several(files, "--key", metavar="COLUMN", help="the columns that identify a row, or `none`")
    _several(files, "--missing", metavar="CODE", help="more codes for a missing value, such as -999")
    _several(files, "--literal", type=_real, metavar="VALUE", help="real values that look like such codes")
    files.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    files.add_argument("--encoding", metavar="NAME", help="the code page, such as cp1251")
    files.add_argument("--header-row", type=_count, metavar="N", help="the row of column names")
    files.add_argument("--last-row", type=_count, metavar="N", help="the last row of data")
    return out


def _tabular(group: _Group) -> None:
    for flag, what in (("--csv", "the table of results as CSV"), ("--json", "the results as JSON")):
        group.add_argument(
            flag, nargs="?", const="-", metavar="FILE", help=f"{what}; printed if no file is named"
        )


def _seed_options(group: _Group) -> None:
    group.add_argument("--seed", type=_whole, metavar="N", help="by default one is chosen, and shown")


def _profile_options(group: _Group) -> None:
    group.add_argument("profile", nargs="+", metavar="NAME", help='what to profile: MSY "depletion[2008]"')
    _several(
        group, "--values", type=_real, metavar="X", help="refit at these (default: over the 99%% interval)"
    )


def _resampling_options(group: _Group) -> None:
    group.add_argument(
        "--resample",
        choices=["parametric", "residual"],
        default="parametric",
        help="how a bootstrap makes new data (default parametric)",
    )
    group.add_argument("--workers", type=_count, metavar="N", help="threads (default: one for each core)")


def _chain_options(group: _Group) -> None:
    group.add_argument("--chains", type=_count, default=4, metavar="N", help="of MCMC (default 4)")
    group.add_argument("--method", choices=["nuts", "metropolis"], default="nuts", help="default nuts")
    group.add_argument("--warmup", type=_whole, metavar="N", help="steps thrown away (default 1000 for NUTS)")
    group.add_argument("--thin", type=_count, metavar="N", help="keep one step in N")
    group.add_argument("--target-acceptance", type=_share, metavar="P", help="raise it if NUTS diverges")
    group.add_argument("--max-depth", type=_count, default=10, metavar="N", help="of NUTS (default 10)")
    group.add_argument(
        "--random-effects", choices=["sample", "integrate"], default="sample", help="default sample"
    )


def _future_options(group: _Group) -> None:
    """Those that forecasts and closed loops share."""
    rule = _pair(float, ",", "an F and a trigger biomass, such as 0.3,150000")
    _several(
        group,
        "--rule",
        type=rule,
        metavar="F,TRIGGER",
        help="this F, falling in proportion below the trigger biomass",
    )
    group.add_argument(
        "--recruitment",
        type=_pair(int, ":", "two years, such as 2006:2015"),
        metavar="FIRST:LAST",
        help="resample the recruits of these years",
    )
    group.add_argument("--limit", type=_real, metavar="BIOMASS", help="give the risk of falling below this")


def _forecast_options(group: _Group) -> None:
    _several(group, "--F", type=_catch, metavar="F", help="constant fishing mortalities")
    _several(group, "--multiplier", type=_catch, metavar="X", help="multiples of the latest F")
    _future_options(group)
    group.add_argument(
        "--intermediate",
        type=_intermediate,
        metavar="KIND=VALUE",
        help="a year before the options: multiplier=1",
    )
    group.add_argument(
        "--Bmsy", type=_real, metavar="BIOMASS", help="for Kobe probabilities, if the model has none"
    )
    group.add_argument("--Fmsy", type=_real, metavar="F", help="likewise")
    group.add_argument(
        "--reference-points", action="store_true", help="add those per recruit, and Fmsy by simulation"
    )


def _uncertainty_options(group: _Group) -> None:
    kind = group.add_mutually_exclusive_group()
    kind.add_argument("--bootstrap", type=_count, metavar="N", help="intervals and risks from N replicates")
    kind.add_argument("--draws", type=_count, metavar="N", help="or from MCMC, with N draws a chain")
    _seed_options(group)
    _resampling_options(group)
    _chain_options(group)


def _catch_options(group: _Group, required: bool) -> None:
    _several(
        group, "--catch", type=_catch, metavar="C", required=required, help="constant catches to project"
    )
    group.add_argument(
        "--years", type=_years, default=10, metavar="N", help="years ahead (default %(default)s)"
    )


def _full_option(group: _Group) -> None:
    group.add_argument("--full", action="store_true", help="print every estimate, and not only the main ones")


def _fit(parser: argparse.ArgumentParser) -> None:
    out = _with_model(parser)
    _full_option(out)
    out.add_argument("--save", metavar="FILE.zip", help="the fit, for `ad.load`")


def _profile(parser: argparse.ArgumentParser) -> None:
    _with_model(parser, _profile_options, " NAME ...")


def _bootstrap(parser: argparse.ArgumentParser) -> None:
    def own(group: _Group) -> None:
        group.add_argument(
            "-n",
            "--replicates",
            dest="bootstrap",
            type=_count,
            default=1000,
            metavar="N",
            help="default 1000",
        )
        _seed_options(group)
        _resampling_options(group)
        group.add_argument("--store", metavar="FOLDER", help="keep replicates here; the same command resumes")

    _with_model(parser, own).add_argument("--raw-csv", metavar="FILE", help="every replicate")


def _sample(parser: argparse.ArgumentParser) -> None:
    def own(group: _Group) -> None:
        group.add_argument(
            "-n", "--draws", type=_count, default=1000, metavar="N", help="a chain (default 1000)"
        )
        _seed_options(group)
        _chain_options(group)

    out = _with_model(parser, own)
    _full_option(out)
    out.add_argument("--raw-csv", metavar="FILE", help="every draw")
    out.add_argument("--save", metavar="FILE.zip", help="the chains, for `ad.load`")


def _retrospective(parser: argparse.ArgumentParser) -> None:
    def own(group: _Group) -> None:
        group.add_argument(
            "-n", "--peels", type=_count, default=5, metavar="N", help="years to drop (default 5)"
        )
        group.add_argument("--dim", default="year", help="the dimension to shorten (default year)")
        group.add_argument(
            "--peel-by",
            choices=["auto", "mask", "truncate"],
            default="auto",
            help="blank the later observations, or shorten every input",
        )
        group.add_argument(
            "--by-series",
            action=argparse.BooleanOptionalAction,
            help="drop each series' own last years, or cut all series at one year",
        )

    _with_model(parser, own)


def _project(parser: argparse.ArgumentParser) -> None:
    def own(group: _Group) -> None:
        _catch_options(group, required=True)
        _uncertainty_options(group)

    _with_model(parser, own, " --catch C ...")


def _forecast(parser: argparse.ArgumentParser) -> None:
    def own(group: _Group) -> None:
        _catch_options(group, required=False)
        _forecast_options(group)
        _uncertainty_options(group)

    _with_model(parser, own)


def _mse(parser: argparse.ArgumentParser) -> None:
    def own(group: _Group) -> None:
        group.add_argument(
            "--procedures", metavar="FILE.py", help="test each function that this file defines"
        )
        _catch_options(group, required=False)
        _future_options(group)
        group.add_argument("-n", "--runs", type=_count, default=200, metavar="N", help="default 200")
        group.add_argument(
            "--implementation-sd",
            type=_catch,
            default=0.0,
            metavar="SD",
            help="of the log catch about the advice",
        )
        group.add_argument(
            "--tune",
            type=_share,
            metavar="RISK",
            help="find the value between two --catch or --rule that has this risk",
        )
        group.add_argument("--store", metavar="FOLDER", help="keep the runs here; the same command resumes")
        _uncertainty_options(group)

    _with_model(parser, own).add_argument("--raw-csv", metavar="FILE", help="every run")
    parser.set_defaults(years=20)


def _report(parser: argparse.ArgumentParser) -> None:
    def own(group: _Group) -> None:
        _several(group, "--profile", metavar="NAME", help="add likelihood profiles of these")
        group.add_argument(
            "--peels", type=_count, metavar="N", help="add a retrospective analysis of N years"
        )
        group.add_argument("--bootstrap", type=_count, metavar="N", help="add a bootstrap of N replicates")
        group.add_argument("--draws", type=_count, metavar="N", help="add MCMC, with N draws a chain")
        _catch_options(group, required=False)
        _forecast_options(group)
        _seed_options(group)
        _resampling_options(group)
        _chain_options(group)

    _full_option(_with_model(parser, own))
    parser.set_defaults(
        report="report.html", values=[], dim="year", peel_by="auto", by_series=None, store=None
    )


def _compare(parser: argparse.ArgumentParser) -> None:
    _with_model(parser, more=" [MODEL | FIT.zip ...]")
    parser.add_argument(
        "others",
        nargs="*",
        metavar="MODEL",
        help="more models, which get the same data, or fits saved by --save",
    )
    own = parser.add_argument_group("more runs of the first model")
    _several(
        own,
        "--vary",
        metavar="NAME=VALUES",
        help="a run for each value of an input or parameter: M=0.15,0.25",
    )
    _several(
        own,
        "--leave-out",
        metavar="INPUT",
        help="a run without each series of these data; INPUT=DIM says what tells the series apart",
    )


def _list(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", metavar="MODEL", help="show this one's inputs and parameters")


def _new(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="where to write; no file is ever replaced")


def _template(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("template", metavar="FILE.tpl", help="an ADMB template")


def _launcher(parser: argparse.ArgumentParser) -> None:
    _template(parser)
    parser.add_argument("--to", metavar="PATH", help="its folder or name (default: beside the template)")
    parser.add_argument("--lenient-data", action="store_true", help="add -lenient_data to every call")


def _reproduce(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "checks", nargs="*", metavar="CHECK", help="names, or their beginnings (default: all)"
    )
    parser.add_argument("--list", action="store_true", help="name the checks, and stop")
    _tabular(parser)


_COMMANDS: dict[str, tuple[str, str, Callable[[argparse.ArgumentParser], None]]] = {
    "list": ("show the bundled assessments and models", "surplus-production", _list),
    "new": ("write a starter folder, with a model and sample data", "my-stock", _new),
    "fit": ("fit a model", "surplus-production --data stock.xlsx --report stock.html", _fit),
    "profile": ("likelihood profiles and their intervals", "kingklip-ry RY", _profile),
    "bootstrap": ("refit to resampled data", "kingklip-ry -n 500 --seed 1 --csv boot.csv", _bootstrap),
    "sample": ("draw from the posterior by MCMC", "kingklip-ry --seed 1 --save chains.zip", _sample),
    "retrospective": (
        "refit without the last years, for Mohn's rho",
        "hake-schaefer --peels 5",
        _retrospective,
    ),
    "project": (
        "carry the stock forward under constant catches",
        "kingklip-aspm --catch 3000 5000",
        _project,
    ),
    "forecast": (
        "catch options and their risks, from one set of draws",
        "kingklip-aspm --catch 3000 5000 --multiplier 0 1 --years 10",
        _forecast,
    ),
    "mse": (
        "test management procedures in a closed loop",
        "kingklip-aspm --catch 4000 --procedures rules.py",
        _mse,
    ),
    "report": (
        "fit, run the chosen diagnostics and write one report",
        "kingklip-aspm --profile Ksp --peels 5 --catch 3000 5000 -o kingklip.html",
        _report,
    ),
    "compare": (
        "set fits side by side, with sensitivity runs",
        "kingklip-aspm --vary M=0.15,0.25 --leave-out index -o runs.html",
        _compare,
    ),
    "reproduce": ("compare fresh results with the published tables", "kingklip --csv gaps.csv", _reproduce),
    "run": ("run an ADMB template, with ADMB's flags", "model.tpl", lambda parser: None),
    "check": ("list what a template has that will not run", "model.tpl", _template),
    "launcher": ("write a program that stands in for a template's executable", "model.tpl", _launcher),
}
