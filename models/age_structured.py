"""Checks shared by the models of catches at age and of recruitment."""

from typing import Any

import numpy as np

import admbpy as ad
from admbpy.models.stock import CheckedModel


def consecutive(data: Any, dim: str, name: str) -> np.ndarray:
    """The labels of "year" or "age", which must be whole numbers without a break."""
    labels = data.labels(dim)
    if len(labels) < 2:
        raise ad.DataError(f"`{name}` needs at least two {dim}s. Its rows are years and its columns ages.")
    if labels.dtype.kind not in "iuf" or not (labels % 1 == 0).all() or (dim == "age" and labels.min() < 0):
        raise ad.DataError(
            f"The {dim}s of `{name}` must be whole numbers, but they begin {labels[:3].tolist()}. "
            "For labels read as text, use `table.rename(index=int, columns=int)`."
        )
    for before in labels[:-1][np.diff(labels) != 1]:
        raise ad.DataError(f"`{name}` has no {dim} {before + 1:g}. The {dim}s must follow each other.")
    return labels.astype(int)


class AgeStructuredModel(CheckedModel):
    """A model with inputs by age, and options."""

    def require_choice(self, name: str, *choices: Any) -> None:
        """The option `name` must be one of these."""
        if (value := getattr(self, name)) not in choices:
            raise ad.DataError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")

    def needs(self, name: str, *others: str) -> None:
        """If the input `name` is given, so must these be."""
        for other in others:
            if getattr(self, name) is not None and getattr(self, other) is None:
                raise ad.DataError(f"`{name}` is given, so `{other}` is needed too.")

    def check_schedules(self, *more: str) -> None:
        """Test `mass_start`, `mass_mid`, `maturity` and any other vectors by age."""
        for name in ("mass_start", "mass_mid", "maturity", *more):
            self.require_numbers(name)
            if (values := getattr(self, name)) is not None:
                self.require(name, np.isfinite(values) & (values >= 0), "each age needs a value of 0 or more")
                if not values.any():
                    raise ad.DataError(f"`{name}` is 0 at every age.")
                if name == "maturity":
                    self.require(name, values <= 1, "it is the share that is mature, from 0 to 1")
        self.needs("maturity", "mass_start")
