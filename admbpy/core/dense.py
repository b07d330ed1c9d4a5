"""What a user is told when the Hessian of many random effects is dense, whichever back end finds that."""

import warnings

from admbpy.core.errors import AdmbpyWarning, ModelError

LARGE = 300
"""Random effects beyond which a dense Hessian is noticeably slow."""
_LARGEST_DENSE = 10_000
_ADVICE = (
    "If the effects are innovations that a loop accumulates, declare the states themselves as the random effects "
    "and give them `ad.Markov`; if they have a dense covariance, use `ad.AR1`, `ad.Separable` or `ad.GMRF`."
)


def is_dense(size: int, entries: int) -> bool:
    """For a Hessian of so many rows, with so many entries in both triangles."""
    return entries > size**2 / 4


def warn_if_dense(size: int, entries: int) -> str | None:
    """The warning that was given, if any. A Hessian that is too large to factorise is an error."""
    if size <= LARGE or not is_dense(size, entries):
        return None
    advice = f"The Hessian of the {size:,} random effects is dense, which is slow. {_ADVICE}"
    if size > _LARGEST_DENSE:
        raise ModelError(f"{advice} A dense Hessian can have at most {_LARGEST_DENSE:,} rows.")
    warnings.warn(advice, AdmbpyWarning, stacklevel=2)
    return advice
