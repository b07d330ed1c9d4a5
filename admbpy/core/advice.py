"""Messages advise in Python's terms. This puts their advice in the terms of a command line."""

import re
from typing import NamedTuple


class _Advice(NamedTuple):
    python: str
    """A regular expression for what the library's message says."""
    option: str
    """What `admbpy fit` and the commands like it say instead."""
    admb_flag: str | None = None
    """What `admbpy run` says instead, if it has such a flag."""


_ADVICE = [
    _Advice(r"`(sheet|encoding|decimal|missing|literal|key)` option", r"--\1 option"),
    _Advice(r"`(header|last)_row` option", r"--\1-row option"),
    _Advice(r"`values=\[\.\.\.\]`", "--values"),
    _Advice(r'`method="(mask|truncate)"`', r"--peel-by \1"),
    _Advice(r"`by_series=True`", "--by-series"),
    _Advice(r'`engine="(tape|xla)"`', r"--engine \1"),
    _Advice(r"`(fit|posterior)\.describe\(\)`", "--full"),
    _Advice(r"`sensitivity`", "--vary"),
    _Advice(r"`leave_out`", "--leave-out"),
    _Advice(r'`leave_out=\{"(\w+)": "(\w+)"\}`', r"--leave-out \1=\2"),
    _Advice(r"`warmup`", "--warmup"),
    _Advice(r"`max_evaluations`", "--max-evaluations", "-maxfn"),
    _Advice(r'`search="admb"`', '`search="admb"`', "-search admb"),
    _Advice(r"`max_depth`", "--max-depth", "-max_treedepth"),
    _Advice(r"`target_acceptance`", "--target-acceptance", "-adapt_delta"),
    _Advice(r'`random_effects="integrate"`', "--random-effects integrate"),
    _Advice(r'`method="metropolis"`', "--method metropolis"),
    _Advice(r"Draw\s+more\s+with\s+`extend`", "Ask for more --draws", "Draw more with -mcr"),
    _Advice(r"`extend\(\d+\)` completes it", r"\g<0>", "-mcr goes on from there"),
    _Advice(r"Use `profile.better` in place of the fit\.", "Fit again with --start at that value."),
    _Advice(r"(?<=intervals and risks use )`fit.sample\(\)`", "--draws N"),
    _Advice(r"`fit.interval` (and|or) `fit.sample`", r"`admbpy fit` \1 `admbpy sample`"),
    _Advice(r"(?<=Use )NaN(?= for a missing)", "an empty cell"),
]


def as_options(message: object) -> str:
    """The message with the options of `admbpy fit` in place of the Python that it advises.

    >>> as_options("Raise `max_evaluations`.")
    'Raise --max-evaluations.'
    """
    return _translate(message, {advice.python: advice.option for advice in _ADVICE})


def as_admb_flags(message: object) -> str:
    """The message with the flags of `admbpy run` in place of the Python that it advises.

    >>> as_admb_flags("Raise `max_evaluations`.")
    'Raise -maxfn.'
    """
    return _translate(message, {advice.python: advice.admb_flag for advice in _ADVICE if advice.admb_flag})


def _translate(message: object, replacements: dict[str, str]) -> str:
    text = str(message)
    for python, flag in replacements.items():
        text = re.sub(python, flag, text)
    return text
