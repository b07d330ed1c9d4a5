"""ADMB's command line. Nothing here imports JAX or NumPy, so that `-help` is immediate."""

import difflib
import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from admbpy.core.errors import AdmbpyError

_NUMBER = re.compile(r"-\.?[0-9]")


class Kind(NamedTuple):
    """What follows a flag."""

    shown: str
    wanted: str
    convert: Callable[[str], Any]


def _whole(least: int, most: float = math.inf) -> Kind:
    def convert(word: str) -> int:
        value = float(word)
        if not (value.is_integer() and least <= value <= min(most, 2**53)):
            raise ValueError
        return int(value)

    limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
    return Kind("N", f"a whole number {limits}", convert)


def _positive(word: str) -> float:
    if not 0 < float(word) < math.inf:
        raise ValueError
    return float(word)


def _one_of(*words: str) -> Kind:
    return Kind("WHICH", f"one of {', '.join(words)}", lambda word: words[words.index(word)])


def _list_of(kind: Kind) -> Kind:
    wanted = f"{kind.wanted}, or a list of them with commas and no spaces"
    return Kind(f"{kind.shown},...", wanted, lambda word: [kind.convert(part) for part in word.split(",")])


_NAMES = _list_of(Kind("NAME", "a name", str))
_SEARCH = _one_of("auto", "admb", "own", "both")
_COUNT, _WHOLE = _whole(1), _whole(0)
_FILE, _REAL = Kind("FILE", "a file's name", str), Kind("X", "a positive number", _positive)


class FlagRule(NamedTuple):
    meaning: str
    value: Kind | None = None
    default: Any = None
    """If there is one, the value may be left out."""


_FLAGS = {
    "Input": {
        "-ind": FlagRule("data file, instead of NAME.dat", _FILE),
        "-ainp": FlagRule("starting values as text (.pin, .par), instead of NAME.pin", _FILE),
        "-binp": FlagRule("starting values as doubles (.bar), instead of NAME.bin", _FILE),
        "-lenient_data": FlagRule("as ADMB does, read 3.7 as the integer 3, and zeros after a file's end"),
    },
    "Fitting": {
        "-maxfn": FlagRule("most evaluations in each phase; 0 stays at the start", _list_of(_WHOLE)),
        "-crit": FlagRule("largest gradient that counts as converged, by phase", _list_of(_REAL)),
        "-search": FlagRule("admb follows ADMB's search, own is admbpy's, and both keeps the lower", _SEARCH),
        "-phase": FlagRule("start in this phase, or in the last if there are fewer", _COUNT),
        "-maxph": FlagRule("make this the last phase", _COUNT),
        "-nohess": FlagRule("no Hessian or standard errors"),
        "-est": FlagRule("stop after the fit: no Hessian, profiles or MCMC"),
        "-noest": FlagRule("no fit and no Hessian"),
        "-hess_step": FlagRule("refine an earlier fit (NAME.bar) by Newton steps", _COUNT, 1),
        "-lmn": FlagRule("limited-memory optimiser", _COUNT, 1),
        "-random": FlagRule("integrate out these parameters as random effects", _NAMES),
        "-gh": FlagRule("integrate random effects by Gauss-Hermite, with N nodes", _COUNT),
        "-is": FlagRule("or by importance sampling, with N draws; a seed may follow", _whole(2)),
        "-hbf": FlagRule("admodel.hes and .cov use the logistic transform of bounds", _WHOLE, 1),
        "-lprof": FlagRule("profile each likeprof_number, or else these", _NAMES, []),
    },
    "MCMC": {
        "-mcmc": FlagRule("N iterations after the fit (100000)", _COUNT, 100_000),
        "-mcmc2": FlagRule("likewise, sampling the random effects too", _COUNT, 100_000),
        "-mcsave": FlagRule("save every Nth draw in NAME.psv", _COUNT),
        "-mcseed": FlagRule("seed (0)", _WHOLE),
        "-mcr": FlagRule("go on from the end of NAME.psv, and add to it"),
        "-mcpin": FlagRule("start the chain at these values of the active parameters", _FILE),
        "-mcscale": FlagRule("tune the step for N iterations (2500)", _WHOLE),
        "-mcnoscale": FlagRule("never tune it"),
        "-mcmult": FlagRule("multiply the covariance of the first steps by X", _REAL),
        "-duration": FlagRule("stop the chain after X minutes", _REAL),
        "-mcdiag": FlagRule("propose with the identity covariance, on ADMB's scale"),
        "-mcrb": FlagRule("multiply the proposal's correlations by N/10", _whole(1, 9)),
        "-rwm": FlagRule("random-walk Metropolis (the default), with adnuts's files"),
        "-nuts": FlagRule("the no-U-turn sampler"),
        "-warmup": FlagRule("iterations of its warm-up (half of them)", _WHOLE),
        "-adapt_delta": FlagRule("its target acceptance", _REAL),
        "-max_treedepth": FlagRule("its most doublings", _COUNT),
        "-hyeps": FlagRule("its step size, which is then not tuned", _REAL),
        "-mceval": FlagRule("evaluate the model at each draw in NAME.psv, instead of fitting"),
    },
    "Output": {
        "-nox": FlagRule("do not print the estimates"),
        "-iprint": FlagRule("0 prints nothing about phases", _WHOLE),
        "-display": FlagRule("0 prints only problems", _WHOLE),
        "-write_anywhere": FlagRule("let the template write outside the current folder"),
    },
}
_KNOWN = {name: flag for group in _FLAGS.values() for name, flag in group.items()}

# Memory sizes, and tuning of algorithms that admbpy does not use: none of them changes an answer.
_NEEDLESS = (
    "-ams -gbs -cbs -mno -mdl -mip -ndi -ndb -ndv -l1 -l2 -l3 -nl1 -shess -noinit -ilmn -imaxfn -icrit -nr "
    "-iiprint -sdonly -hess_step_tol -neldmead -chain -refresh -adapt_mass -adapt_mass_dense "
    "-adapt_init_buffer -adapt_term_buffer -adapt_window -nosdmcmc -verbose_adapt_mass -verbose_find_epsilon "
    "-isf -isb -ddnr -nrcrit -nrdbg -newht -ht -bw -nochol -noatlas -no_pad -hsize -fsize -lmn2 -simplex -rs -dfn"
)
_LACKING = "-dd -prsave -eigvec -ieigvec -isdiag -mm -anti -sob -spmin -time -dbg -debug -nutsdiagnostic -pis"
_INSTEAD = {
    **dict.fromkeys(
        ("-mcprobe", "-mcgrope", "-mcu", "-mcec", "-mcscov"),
        "has no effect: admbpy's Metropolis steps are always normal. The posterior is the same.",
    ),
    **dict.fromkeys(("-hybrid", "-hmc"), "runs the no-U-turn sampler, as -nuts does."),
    "-hynstep": "has no effect: the no-U-turn sampler chooses its number of steps.",
    "-TRUE": "has no effect. R2admb writes it by mistake for -mcnoscale or -mcgrope.",
}
_NEED_A_CHAIN = "-mcsave -mcr -mcpin -mcscale -mcnoscale -mcdiag -mcrb -mcmult -duration -rwm -nuts -warmup"
_EXCLUSIVE = [("-gh", "-is"), ("-nuts", "-rwm"), ("-mcr", "-mcpin"), ("-noest", "-hess_step")]
HELP, VERSION = frozenset({"-help", "--help", "-h", "-?"}), frozenset({"-version", "--version", "-info"})


class Flags:
    """A checked command line. Flags that are not ADMB's are kept for the model."""

    def __init__(self, words: Sequence[str]) -> None:
        self.words = list(words)
        self.notes: list[str] = []
        """Warnings about flags that will have no effect."""
        self._values: dict[str, Any] = {}
        self._others: list[str] = []
        groups: list[list[str]] = []
        for word in words:
            if word.startswith("-") and not _NUMBER.match(word):
                groups.append([word])
            elif groups:
                groups[-1].append(word)
            else:
                raise AdmbpyError(f"Expected a flag after the model's file, not {word!r}. See -help.")
        for name, *values in groups:
            self._add(name, values)
        for first, second in _EXCLUSIVE:
            if first in self and second in self:
                raise AdmbpyError(f"{first} and {second} cannot be used together.")
        if not self.iterations:
            self.notes += [
                f"{name} has no effect without -mcmc." for name in _NEED_A_CHAIN.split() if name in self
            ]
        for stop in ("-est", "-mceval"):
            skipped = [name for name in ("-lprof", "-mcmc", "-mcmc2") if name in self and stop in self]
            self.notes += [f"{name} has no effect with {stop}." for name in skipped]

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def get(self, name: str, default: Any = None) -> Any:
        return self._values.get(name, default)

    @property
    def iterations(self) -> int:
        """Of the chain, or 0 if none is asked for."""
        given = [self.get(name) for name in ("-mcmc", "-mcmc2") if name in self]
        # In `-mcmc2 -mcmc 500`, the number that was typed is the one that is meant.
        return int(next((n for n in given if n != _KNOWN["-mcmc"].default), given[0] if given else 0))

    def refuse_unknown(self, models_own: Collection[str]) -> None:
        """An error for a flag that is neither ADMB's nor the model's, as it is probably misspelt."""
        for name in self._others:
            if name not in models_own:
                close = difflib.get_close_matches(name, [*_KNOWN, *models_own], 1, 0.75)
                hint = f"Did you mean {close[0]}?" if close else "See -help."
                raise AdmbpyError(
                    f"Neither admbpy nor the model has the flag {name}, so nothing was fitted. {hint}"
                )

    def unread(self, read_by_model: Collection[str]) -> list[str]:
        """A warning for each flag that nothing has read."""
        unread = [name for name in self._others if name not in read_by_model]
        return [
            f"The model names the flag {name}, but did not look for it with `option_match`."
            for name in unread
        ]

    def _add(self, name: str, values: list[str]) -> None:
        # The rest of admbpy's command line spells its options as --write-anywhere.
        if name.startswith("--") and name[1] + name[2:].replace("-", "_") in _KNOWN:
            name = name[1] + name[2:].replace("-", "_")
        if name not in _KNOWN:
            if name in _INSTEAD:
                self.notes.append(f"{name} {_INSTEAD[name]}")
            elif name in _LACKING.split():
                self.notes.append(
                    f"admbpy does not have ADMB's {name}. Unless the model reads it, it has no effect."
                )
            elif name not in (*_NEEDLESS.split(), *self._others):
                self._others.append(name)
            if name in ("-hybrid", "-hmc"):
                self._add("-nuts", [])
            return
        _, kind, default = _KNOWN[name]
        if name == "-is" and len(values) == 2:
            self._values["-is seed"] = _converted(name, _WHOLE, values.pop())
        if len(values) > (kind is not None) or (kind and not values and default is None):
            found = f", not {' '.join(values)!r}" if values else ""
            raise AdmbpyError(f"{name} takes {kind.wanted if kind else 'no value'}{found}.")
        value = _converted(name, kind, values[0]) if kind and values else default
        if self._values.setdefault(name, value) != value:
            self.notes.append(f"{name} is given twice. As in ADMB, the first counts.")


def _converted(name: str, kind: Kind, word: str) -> Any:
    try:
        return kind.convert(word)
    except ValueError:
        raise AdmbpyError(f"{name} takes {kind.wanted}, not {word!r}.") from None


def help_text() -> str:
    lines = [
        "usage: admbpy run MODEL [flags]",
        "",
        "Run an ADMB template (NAME.tpl) or a Python model (NAME.py, NAME.py:Class) on NAME.dat, and write",
        "ADMB's files in the current folder. Exit status: 0 converged, 1 not converged, 2 bad input.",
    ]
    for title, group in _FLAGS.items():
        lines += ["", title]
        for name, (meaning, kind, default) in group.items():
            value = "" if kind is None else kind.shown if default is None else f"[{kind.shown}]"
            lines.append(f"  {f'{name} {value}':<21}{meaning}")
    return "\n".join(
        [*lines, "", "Memory flags are accepted. Any other flag must be one that the template names."]
    )
