"""A template's recording as the back end takes it."""

from collections.abc import Sequence

import numpy as np

from admbpy.admb.tape import rows
from admbpy.admb.tape.recorder import ALWAYS, Recorder, Scalar, total
from admbpy.tape.recording import Recording
from admbpy.tape.tape import ids


def pack(
    recorder: Recorder, parameters: int, value: Scalar, terms: Sequence[Scalar], reports: Sequence[Scalar]
) -> Recording:
    recorder.live = ALWAYS
    objective, faulty = recorder.nodes([value, total(recorder.guards)]).tolist()
    outputs = recorder.nodes(terms), recorder.nodes(reports)
    effects = len(recorder.inputs) - parameters
    return Recording(recorder.native, parameters, effects, objective, *outputs, ids([]), faulty)


def cuts_gradient(recording: Recording) -> bool:
    """Whether the objective moves with a number whose derivative is stopped."""
    return rows.reaches_stop(recording.tape.nodes, np.zeros(len(recording.tape), np.uint8), recording.value)
