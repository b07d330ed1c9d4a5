"""`Recording`: a model's objective and outputs on a tape, from a traced class or from a template."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from admbpy.core.memo import Memo
from admbpy.tape import operations as ops
from admbpy.tape.native import Ints
from admbpy.tape.tape import Tape, ids


@dataclass(frozen=True, eq=False)
class Recording:
    """Nothing more is written on its tape, whose inputs are x, then u, then the data that can be replaced."""

    tape: Tape
    parameters: int
    effects: int
    value: int
    components: Ints
    reports: Ints
    flags: Ints
    faulty: int
    """These five are the nodes of the joint objective and of the parts of `Outputs`."""
    data: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The data that are inputs, in order, with the values that they had."""
    programs: Memo[Any] = field(default_factory=lambda: Memo(4), repr=False)
    """What back ends have derived from it, for them to share."""

    def with_reports_of(self, other: "Recording") -> "Recording":
        """The same objective, with the reports of another recording of the same inputs, and its faults too."""
        tape, wanted = (
            self.tape.copy(1 + len(other.tape) / len(self.tape)),
            np.append(other.reports, other.faulty),
        )
        copied = tape.repeat(other.tape, wanted, tape.inputs, ids([]), ids([[]]))[1][0]
        faulty = int(tape.apply(ops.ADD, self.faulty, copied[-1]))
        return replace(self, tape=tape, reports=copied[:-1], faulty=faulty, programs=Memo(4))
