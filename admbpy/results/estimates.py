"""The part of `Fit` that reads its results."""

import platform
import warnings
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from admbpy.core import storage
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.inference import stored
from admbpy.inference.results import PARAMETER, RANDOM, REPORT, Results, results_of
from admbpy.results import display
from admbpy.search.phases import Optimum


class Estimates:
    _results: Results
    _optimum: Optimum | None
    """None for a fit that was read from a file."""
    _provenance: Mapping[str, Any] | None

    def __init__(
        self, results: Results, optimum: Optimum | None = None, provenance: Mapping[str, Any] | None = None
    ) -> None:
        vars(self).update(_results=results, _optimum=optimum, _provenance=provenance)

    @classmethod
    def _of(cls, optimum: Optimum, warn: bool = True) -> Self:
        fit = cls(results_of(optimum), optimum)
        if warn and any(finding.check != "no_hessian" for finding in fit._results.findings):
            warnings.warn(
                f"{display.headline(fit._results)}. {' '.join(fit.problems)}", AdmbpyWarning, stacklevel=3
            )
        return fit

    @property
    def nll(self) -> float:
        """The minimised objective: the negative log-likelihood, priors included, random effects integrated out."""
        return self._results.nll

    @property
    def components(self) -> Mapping[str, float]:
        """The named terms of `nll`, which sum to it."""
        return MappingProxyType(dict(self._results.components))

    @property
    def converged(self) -> bool:
        """Whether this is a well-determined minimum. It can be one and have `problems`, such as a bound."""
        return not any(finding.fatal for finding in self._results.findings)

    @property
    def problems(self) -> list[str]:
        """What is wrong with the fit, in words, the gravest first."""
        return [finding.message for finding in self._results.findings]

    @property
    def aic(self) -> float:
        """Twice `nll` plus twice the number of free parameters."""
        return 2 * self.nll + 2 * self._results.free_parameters

    def estimate(self, name: str, *, bias_correct: bool = False) -> Any:
        """Of a parameter, random effect or reported quantity.

        With `bias_correct`, its mean over the random effects (the epsilon method), not its value at their mode.
        """
        if bias_correct and self._results.names(RANDOM) and name in self._results.names(RANDOM, REPORT):
            from admbpy.inference import bias

            return self._shaped(name, bias.corrected(self._live("Bias correction"), name))
        return self._shaped(name, self._results.estimates[self._results.find(name)[1]])

    def se(self, name: str) -> Any:
        """The standard error: 0 for a constant, infinite if the data say nothing, NaN on a bound."""
        return self._shaped(name, self._results.errors[self._results.find(name)[1]])

    def interval(self, name: str, level: float = 0.95, *, symmetric: bool = False) -> tuple[Any, Any]:
        """`(lower, upper)` from the standard error, within the bounds; or else estimate ± z·SE if `symmetric`."""
        lower, upper = self._results.interval(name, level, symmetric)
        return self._shaped(name, lower), self._shaped(name, upper)

    def summary(self, *names: str, level: float = 0.95, symmetric: bool = False) -> pd.DataFrame:
        """Estimates, standard errors and intervals of these names, or of everything.

        Rows are named like `B[1994]`; for a single array they are its own labels, such as the years.
        """
        table = display.summary(
            self._results, names or self._results.names(PARAMETER, RANDOM, REPORT), level, symmetric
        )
        return table.set_axis(display.index_of(self._results.find(names[0])[0])) if len(names) == 1 else table

    def covariance(self, *names: str) -> pd.DataFrame:
        """Among the elements of these names, or of the estimated parameters. NaN where there is no finite SE."""
        results = self._results
        positions = results.positions(names or results.names(PARAMETER))
        labels = np.array(
            [e for name in names or results.names(PARAMETER) for e in results.find(name)[0].elements()]
        )
        if not names:
            labels, positions = labels[results.estimated[positions]], positions[results.estimated[positions]]
        gradients = np.nan_to_num(results.gradients[positions], posinf=0.0, neginf=0.0)
        matrix = gradients @ results.covariance @ gradients.T
        if results.names(RANDOM) and not set(names) <= set(results.names(PARAMETER)):
            from admbpy.inference import random_effects

            matrix += random_effects.covariance_given_parameters(self._live("This covariance"), positions)
        known = np.isfinite(results.errors[positions])
        return pd.DataFrame(np.where(np.outer(known, known), matrix, np.nan), index=labels, columns=labels)

    def correlation(self, *names: str) -> pd.DataFrame:
        """As `covariance`. NaN for a constant."""
        covariance = self.covariance(*names)
        errors = np.sqrt(np.diagonal(covariance))
        return covariance / np.where(np.outer(errors, errors) > 0, np.outer(errors, errors), np.nan)

    @property
    def provenance(self) -> Mapping[str, Any]:
        """What is needed to repeat the fit: versions, a checksum of each input, and the settings."""
        if self._provenance is not None:
            return MappingProxyType(dict(self._provenance))
        import jax

        from admbpy import __version__

        optimum = self._live("The provenance")
        versions = {"admbpy": __version__, "jax": jax.__version__, "numpy": np.__version__}
        settings = {name: repr(value) for name, value in vars(optimum.settings).items()}
        return MappingProxyType(
            {
                "versions": {**versions, "python": platform.python_version()},
                "data": optimum.problem.checksums(),
                "settings": {**settings, "reml": repr(getattr(optimum.problem, "reml", ()))},
            }
        )

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `ad.load` opens without the model. An earlier file survives a failed write."""
        stored.save_fit(path, self._results, self.provenance)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A fit cannot be changed.")

    def __repr__(self) -> str:
        return display.fit_text(self._results)

    def _repr_html_(self) -> str:
        return display.fit_html(self._results)

    def _shaped(self, name: str, flat: np.ndarray) -> Any:
        shape = self._results.find(name)[0].shape
        return flat.reshape(shape) if shape else float(flat[0])

    def _live(self, what: str) -> Optimum:
        if self._optimum is None:
            raise AdmbpyError(
                f"{what} needs the model, which a saved fit does not hold. Fit it again; "
                "`model.fit(start={name: saved.estimate(name), ...})` starts at the answer."
            )
        return self._optimum
