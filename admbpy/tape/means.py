"""The epsilon method (Thorson & Kristensen 2016): a quantity's mean over the random effects, not its mode.

With `epsilon * quantity` added to the joint objective, the marginal value's derivative at epsilon = 0 is that
mean. That needs the quantity's second derivatives on G's pattern, which they widen. A quantity that links all the
effects would make G dense, so its mean is summed over G's columns in turn, which takes no more memory.
"""

import numpy as np

from admbpy.tape import cholesky, derivatives
from admbpy.tape import operations as ops
from admbpy.tape.delta import Reports
from admbpy.tape.linear import Jacobian, unit_directions
from admbpy.tape.marginal import GROWTH, Derived, Marginal
from admbpy.tape.native import Ints, Reals
from admbpy.tape.objective import evaluate
from admbpy.tape.recording import Recording
from admbpy.tape.routines import raise_pending
from admbpy.tape.tape import ids

_WIDENING, _SMALL = 10, 2_000_000
"""The epsilon terms may make a tape so many times as long, or else so long."""


def tilted(recording: Recording, base: Derived, quantities: Ints, bounded: bool) -> Derived:
    """Its last inputs and parameters are the epsilons. If `bounded`, a G that grows too much is `NoTapeForm`."""
    tape = recording.tape.copy(GROWTH)
    tape.most = max(_WIDENING * len(base.tape), _SMALL) if bounded else base.tape.most
    positions = np.arange(len(quantities)) + len(tape.inputs)
    terms = tape.apply(ops.MUL, tape.add_inputs(len(quantities)), quantities)
    value = tape.apply(ops.ADD, recording.value, tape.sum(terms))
    return Derived.of(tape, int(value), ids(np.append(base.parameters, positions)), base.effects)


def by_columns(
    marginal: Marginal, reports: Reports, recording: Recording, inputs: Reals, rows: slice
) -> Reals:
    """The value at the mode, plus the slope towards the effects' mean, plus half the trace of inv(G) r''."""
    base, q = marginal.derived, recording.effects
    objective, x = marginal.objective(inputs), inputs[base.parameters]
    found = np.isfinite(evaluate(objective, x, np.empty(len(x))))
    raise_pending()
    means = reports.outputs(inputs).reports[rows.start - q : rows.stop - q]
    for k, node in enumerate(recording.reports[rows.start - q : rows.stop - q] if found else ()):
        tape = recording.tape.copy(2)
        slopes = derivatives.gradient(tape, node, tape.inputs[base.effects])
        program = base.program([slopes], tape=tape)
        values, jacobian = program.run(inputs), Jacobian(program, program.groups[0], base.effects)
        means[k] -= values[program.groups[0]] @ objective.pull
        at, used = jacobian.at(values), np.flatnonzero(jacobian.rows)
        for axes, directions in unit_directions(used, len(slopes)):
            columns = jacobian.push(at, directions)
            cholesky.solve_lanes(objective.inner.factor, columns)
            means[k] += columns[used[axes], np.arange(axes.stop - axes.start)].sum() / 2
    return means if found else np.nan * means
