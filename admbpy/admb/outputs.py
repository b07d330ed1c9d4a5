"""ADMB's output files, from an optimum."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from admbpy.admb import files
from admbpy.admb.drivers import Driver
from admbpy.admb.internal import Active
from admbpy.admb.stale import remove_stale
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.core.storage import write_atomically
from admbpy.inference import random_effects
from admbpy.inference.results import Results
from admbpy.results.result import record_of
from admbpy.search.phases import Optimum

_LARGEST_COR = 5000
"""Rows; the file is then 100 MB."""
NOT_DEFINITE = "The Hessian is not positive definite, so there is no .std, .cor or admodel.cov."
_PLT_NOTE = "The limits above are likelihood-ratio limits, and the density is the profile likelihood itself."


class OutputFiles:
    """The files of one run. `prefix` is their folder and NAME."""

    def __init__(self, prefix: Path, logistic: bool = False) -> None:
        self.prefix, self.logistic = prefix, logistic

    def path(self, extension: str) -> Path:
        return self.prefix.with_name(f"{self.prefix.name}.{extension}")

    def beside(self, name: str) -> Path:
        return self.prefix.with_name(name)

    def active(self, optimum: Optimum) -> Active:
        return Active(optimum.problem.parameters, optimum.surface.free, self.logistic)

    def write_estimates(self, driver: Driver, optimum: Optimum, last: bool) -> tuple[float, float]:
        """.par and .bar, or those of an earlier phase. Returns the objective and gradient that they state."""
        files.write_bar(self._of_phase("bar", optimum, last), driver.values(optimum))
        return self.write_par(self._of_phase("par", optimum, last), driver, optimum)

    def write_par(self, path: Path, driver: Driver, optimum: Optimum) -> tuple[float, float]:
        active, values, objective = self.active(optimum), driver.values(optimum), driver.objective(optimum)
        gradient = active.largest_gradient(optimum.point.x, optimum.point.gradient)
        files.write_par(path, values, n_parameters=len(active), objective=objective, max_gradient=gradient)
        return objective, gradient

    def write_report(self, driver: Driver, optimum: Optimum, last: bool) -> None:
        path, report = self._of_phase("rep", optimum, last), driver.report(optimum)
        if not isinstance(report, str):
            files.write_rep(path, report)
        elif report:
            if driver.has_written(path):
                # In ADMB the two streams overwrite each other, and the template's own usually comes last.
                own, path = path, self.path("report.rep")
                message = (
                    f"The template writes {own.name} itself, so what it sent to `report` is in {path.name}."
                )
                warnings.warn(message, AdmbpyWarning, stacklevel=2)
            write_atomically(path, report)

    def write_uncertainty(self, driver: Driver, optimum: Optimum, results: Results) -> bool:
        """admodel.hes and .eva; then, if the Hessian is positive definite, admodel.cov, .cor and .std."""
        local, active = optimum.quadratic, self.active(optimum)
        assert local is not None
        if not len(active):
            return True
        curvature, hbf = active.curvature(local), int(self.logistic)
        scales = np.outer(curvature.scale, curvature.scale)
        internal = curvature.hessian * scales
        files.write_hes(self.beside("admodel.hes"), internal, curvature.scale, curvature.values, hbf=hbf)
        files.write_eva(self.path("eva"), np.linalg.eigvalsh(internal))
        inverted = curvature.inverted()
        if inverted is None:
            return False
        covariance, log_determinant = inverted
        files.write_cov(self.beside("admodel.cov"), covariance / scales, curvature.scale, hbf=hbf)

        first = sum(quantity.size for quantity in optimum.problem.parameters.quantities)
        derived = first + np.flatnonzero(results.estimated[first:])
        rows = np.append(active.positions, derived)
        names, values = np.array(driver.row_names(optimum))[rows].tolist(), results.estimates[rows]
        slopes = np.concatenate([np.eye(len(active)), active.slopes(results.gradients[derived])])
        images = slopes @ covariance
        variances = np.einsum("ij,ij->i", images, slopes)
        if optimum.integrated.any():
            given = optimum.backend.sensitivities(optimum.point.x, optimum.point.u).variances
            variances[len(active) :] += given[derived - first]
        variances = np.maximum(variances, 0.0)
        joint = None
        if len(rows) > _LARGEST_COR:
            message = (
                f"No .cor is written: it would have {len(rows):,} rows, and the limit is {_LARGEST_COR:,}."
            )
            warnings.warn(message, AdmbpyWarning, stacklevel=2)
        else:
            joint = images @ slopes.T
            if optimum.integrated.any():
                joint += random_effects.covariance_given_parameters(optimum, rows)
            np.fill_diagonal(joint, variances)
            files.write_cor(self.path("cor"), names, values, joint, log_determinant)
        driver.take_covariance(np.sqrt(variances), joint, float(log_determinant))
        # Last, as scripts take this file to mean that all went well.
        files.write_std(self.path("std"), names, values, np.sqrt(variances))
        return True

    def plt(self, name: str) -> Path:
        return self.beside(f"{name[:8]}.plt")

    def write_profile(self, profile: Any) -> None:
        table, se = profile.table()["total"], record_of(profile).se
        name = "".join(profile.name.split())
        curve = files.Curve.from_profile(table.index, table.to_numpy(), profile.interval)
        normal = files.Curve.normal(table.index, profile.estimate, se if 0 < se < np.inf else np.nan)
        files.write_plt(self.plt(name), name, curve, normal, note=" ".join([_PLT_NOTE, *profile.problems]))

    def _of_phase(self, extension: str, optimum: Optimum, last: bool) -> Path:
        return self.path(extension if last else f"{extension[0]}{optimum.phase:02d}")


def write_fit(optimum: Optimum, results: Results, prefix: Path) -> None:
    """The files of a Python model's finished fit."""
    from admbpy.model.model_problem import ModelProblem

    if not isinstance(optimum.problem, ModelProblem):
        raise AdmbpyError("A template writes its own files: use `admbpy run model.tpl`.")
    if prefix.is_dir():
        raise AdmbpyError(f"{prefix} is a folder. Add the files' name, as in {prefix / 'model'}.")
    prefix.parent.mkdir(parents=True, exist_ok=True)
    remove_stale(prefix, matrices=True)
    outputs, driver = OutputFiles(prefix), Driver(optimum.problem)
    outputs.write_estimates(driver, optimum, True)
    outputs.write_report(driver, optimum, True)
    if optimum.quadratic is not None and not outputs.write_uncertainty(driver, optimum, results):
        warnings.warn(NOT_DEFINITE, AdmbpyWarning, stacklevel=3)
