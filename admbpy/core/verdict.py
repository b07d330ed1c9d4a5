"""Whether a result can be trusted: the one verdict of fits, replicates and chains."""

from collections.abc import Iterable
from enum import IntEnum, StrEnum
from typing import NamedTuple


class Status(IntEnum):
    """A verdict in one word. Stored sweeps hold these numbers, so a new status goes at the end."""

    CONVERGED = 0
    BOUND = 1
    PENALTY = 2
    FLAT = 3
    STALLED = 4
    BUDGET = 5
    NOT_FINITE = 6
    INVALID = 7
    ERROR = 8
    DOUBT = 9

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", " ")

    @property
    def converged(self) -> bool:
        """An optimum on a bound counts."""
        return self <= Status.BOUND


class Check(StrEnum):
    """What can be wrong. Saved fits hold these words. `status` is what a result that fails the check gets."""

    status: Status

    def __new__(cls, word: str, status: Status = Status.CONVERGED) -> "Check":
        check = str.__new__(cls, word)
        check._value_, check.status = word, status
        return check

    # Of the model, wherever it is evaluated.
    FAULT = "fault", Status.INVALID
    DOUBT = "doubt", Status.DOUBT
    REPORT = "report"
    ASSUMPTION = "assumption"
    # Of an optimum.
    BUDGET = "budget", Status.BUDGET
    GRADIENT = "gradient", Status.STALLED
    SADDLE = "saddle", Status.STALLED
    FLAT = "flat", Status.FLAT
    PENALTY = "penalty", Status.PENALTY
    BALANCE = "balance", Status.INVALID
    PATTERN = "pattern", Status.INVALID
    BOUND = "bound", Status.BOUND
    DENSE = "dense"
    NO_HESSIAN = "no_hessian"
    START = "start"
    # Of a replicate that gave no optimum at all.
    NOT_FINITE = "not_finite", Status.NOT_FINITE
    INVALID_DATA = "invalid_data", Status.INVALID
    ERROR = "error", Status.ERROR
    # Of chains.
    SHORT = "short", Status.BUDGET
    STUCK = "stuck", Status.STALLED
    R_HAT = "r_hat", Status.STALLED
    ESS = "ess", Status.BUDGET
    DIVERGENT = "divergent", Status.STALLED
    ENERGY = "energy", Status.STALLED
    INTERRUPTED = "interrupted"
    UNDEFINED = "undefined"
    DEPTH = "depth"
    PENALTY_AS_PRIOR = "penalty_as_prior"


class Finding(NamedTuple):
    """A check that failed, and what to tell the user."""

    check: Check
    message: str

    @property
    def fatal(self) -> bool:
        """Whether the result counts as not converged."""
        return not self.check.status.converged


class Verdict:
    """All that is wrong with a result, the fatal findings first and otherwise in the order given."""

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self.findings = tuple(sorted(findings, key=lambda finding: not finding.fatal))

    @property
    def status(self) -> Status:
        """That of the first finding that has a bearing on it."""
        return next((each.check.status for each in self.findings if each.check.status), Status.CONVERGED)

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def problems(self) -> list[str]:
        return [finding.message for finding in self.findings]
