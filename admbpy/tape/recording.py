"""`Recording`: a model's objective and outputs on a tape, from a traced class or from a template."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from admbpy.core.memo import Memo
from admbpy.tape.native import Ints
from admbpy.tape.tape import Tape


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
