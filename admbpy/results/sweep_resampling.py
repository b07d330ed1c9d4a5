"""The results of simulations, bootstraps and simulation studies."""

import numpy as np
import pandas as pd

from admbpy.results.sweep import Resampled
from admbpy.sweeps import statistics
from admbpy.sweeps.statistics import relative


class Simulation(Resampled):
    """Simulated data, and the true values behind them."""

    def values(self, name: str) -> np.ndarray:
        """Of shape (n, ...): simulated data, or the true value of a random effect, parameter or report."""
        if not self._has("data", name):
            return super().values(name)
        values = self._shaped("data", name)
        return values.astype(self._options["types"][name]) if self.converged.all() else values

    def _shown(self) -> pd.DataFrame:
        places = self._record.layout.places["data"]
        shown = {
            name: [quantity.shape, self._options["resample"][name]] for name, (quantity, _) in places.items()
        }
        return pd.DataFrame.from_dict(shown, orient="index", columns=["shape", "method"])


class Bootstrap(Resampled):
    """Where processes were redrawn, summaries of what depends on them describe the error of estimation."""

    def truth(self, name: str) -> np.ndarray:
        """The values that each replicate's data came from: the estimate, unless processes were redrawn."""
        if self._has("truth", name):
            return self._shaped("truth", name)
        return np.broadcast_to(self.estimate(name), (len(self), *np.shape(self.estimate(name))))

    def interval(self, name: str, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The percentile interval, `(lower, upper)`."""
        spread = self._spread(name, level)
        return self._like(name, spread.lower), self._like(name, spread.upper)

    def se(self, name: str) -> np.ndarray:
        """The standard deviation of the replicates."""
        return self._like(name, self._columns(name)["se"])

    def cv(self, name: str) -> np.ndarray:
        """That over the size of their mean."""
        return self._like(name, self._columns(name)["cv"])

    def bias(self, name: str) -> np.ndarray:
        """Their mean less the estimate."""
        return self._like(name, self._columns(name)["bias"])

    def summary(self, *names: str, level: float = 0.95) -> pd.DataFrame:
        """The estimate, bias, SE, CV and percentile interval of these names, or of everything."""
        return self._summary(names, lambda name: self._columns(name, level))

    def _spread(self, name: str, level: float) -> statistics.Spread:
        truth = self._used("truth", name) if self._has("truth", name) else None
        return statistics.bootstrap_spread(self._base("value", name), self._used("value", name), truth, level)

    def _columns(self, name: str, level: float = 0.95) -> dict[str, np.ndarray]:
        estimate, (mean, sd, lower, upper) = self._base("value", name), self._spread(name, level)
        return {
            "estimate": estimate,
            "mean": mean,
            "bias": mean - estimate,
            "se": sd,
            "cv": relative(sd, mean),
            "lower": lower,
            "upper": upper,
        }


class Study(Resampled):
    """Estimates from simulated data, beside the truth."""

    def truth(self, name: str) -> np.ndarray:
        """Of shape (n, ...), for a name that the true model has too."""
        return self._shaped("truth", name)

    def se(self, name: str, *, bootstrap: bool = False) -> np.ndarray:
        """Each replicate's standard error, from its Hessian or from its own bootstrap."""
        return self._shaped("bootstrap_sd" if bootstrap else "se", name)

    def intervals(self, name: str, *, bootstrap: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's interval, as `(lower, upper)`."""
        prefix = "bootstrap_" if bootstrap else ""
        return self._shaped(f"{prefix}lower", name), self._shaped(f"{prefix}upper", name)

    def summary(self, *names: str) -> pd.DataFrame:  # type: ignore[override]
        """Bias, CV and coverage of these names, or of everything. `sd` is that of estimate less truth.

        An interval that could not be computed, as on a bound, counts as a miss.
        """
        return self._summary(names, self._columns)

    def _columns(self, name: str) -> dict[str, np.ndarray]:
        values, known = self._used("value", name), self._has("truth", name)
        truth = self._used("truth", name) if known else np.full_like(values, np.nan)
        errors, mean, true_mean = values - truth, _mean(values), _mean(truth)
        sd = statistics.spread(errors if known else values, 0.95).sd
        columns = {
            "truth": true_mean,
            "mean": mean,
            "bias": _mean(errors),
            "relative_bias": relative(_mean(errors), true_mean),
            "sd": sd,
            "cv": relative(sd, mean),
            "rmse": np.sqrt(_mean(errors**2)),
        }
        for prefix in [prefix for prefix in ("", "bootstrap_") if self._has(f"{prefix}lower", name)]:
            if prefix:
                spreads = (self._used(f"bootstrap_{part}", name) for part in ("sd", "mean"))
                columns["bootstrap_cv"] = _mean(relative(*spreads))
            covered = (self._used(f"{prefix}lower", name) <= truth) & (
                truth <= self._used(f"{prefix}upper", name)
            )
            columns[f"{prefix}coverage"] = _mean(np.where(np.isnan(truth), np.nan, covered))
        return columns

    def _findings(self) -> list[str]:
        failed = int(self._used("count", "bootstrap_failed").sum()) if self._options["bootstrap"] else 0
        total = self._options["bootstrap"] * int(self.converged.sum())
        return (
            [f"{failed:,} of the {total:,} nested bootstrap fits failed and are left out."] if failed else []
        )


def _mean(values: np.ndarray) -> np.ndarray:
    return statistics.spread(values, 0.95).mean
