"""The steps of a run, in ADMB's order: phases, Hessian, profiles, MCMC and the final hook."""

import warnings
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path
from typing import Any

from admbpy.admb import files
from admbpy.admb.drivers import Driver
from admbpy.admb.files.uncertainty import read_std
from admbpy.admb.flags import Flags
from admbpy.admb.internal import Active
from admbpy.admb.outputs import NOT_DEFINITE, OutputFiles
from admbpy.admb.stale import remove_stale
from admbpy.core import progress
from admbpy.core.advice import as_admb_flags
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.results import display
from admbpy.results.fit import Fit, fit_of
from admbpy.results.fit_record import FitRecord
from admbpy.results.result import record_of
from admbpy.search.phases import Optimum, Settings

_PLT_LEVEL = 0.9995
"""The interval that a .plt file tabulates, wide enough for its density to have an area of 1."""


class Steps:
    def __init__(self, driver: Driver, flags: Flags, prefix: Path) -> None:
        self.driver, self.flags = driver, flags
        self.outputs = OutputFiles(prefix, logistic="-hbf" in flags or "-nuts" in flags)
        self.last_phase = flags.get("-maxph", driver.problem.last_phase)
        self._gradient = 0.0

    def run(self) -> bool:
        """Whether the fit converged, or none was asked for."""
        flags, driver = self.flags, self.driver
        if "-mceval" in flags:
            from admbpy.admb import sampling

            if not driver.run_own_mceval():
                self._say(f"Evaluated {sampling.evaluate(driver, self.last_phase, self.outputs)} draws.")
            driver.finish(None, None)
            return True

        goes_on = "-est" not in flags
        hessian = goes_on and "-nohess" not in flags and "-noest" not in flags
        samples = goes_on and flags.iterations > 0
        settings = self._settings(hessian or (goes_on and "-lprof" in flags))
        fits = settings.budget(self.last_phase, 0) > 0
        writes = "-noest" not in flags
        if samples:
            from admbpy.admb import sampling

            sampling.plan_for(flags)  # Mistakes in these flags should not have to wait for the fit.
            if not fits and not hessian:
                self._start_at_earlier_estimates()
                writes &= not self.outputs.path("par").exists()
        optimum = driver.find_optimum(settings, self._phase_ended if writes else None)
        if samples and writes and not hessian:
            self._drop_another_fits_errors(optimum)
        fit = fit_of(optimum, warn=False)
        good = self._conclude(fit, optimum, hessian) if fits or hessian else True
        if goes_on and "-lprof" in flags:
            good &= self._profile(fit, optimum)
        if samples:
            posterior = sampling.sample(optimum, flags, self.outputs, progress=flags.get("-display") != 0)
            self._show(posterior, "The chain is finished.", posterior.problems)
        driver.finish(optimum, record_of(fit).results)
        return good

    def _settings(self, hessian: bool) -> Settings:
        flags, integration = self.flags, None
        if "-gh" in flags or "-is" in flags:
            from admbpy.core.integration import GaussHermite, ImportanceSampling

            sampled = "-is" in flags and ImportanceSampling(flags.get("-is"), flags.get("-is seed", 0))
            integration = sampled or GaussHermite(flags.get("-gh"))
            if not self.driver.problem.random.size:
                _warn("-gh and -is have no effect, as the model has no random effects.")
        at_end = "-noest" in flags or "-hess_step" in flags
        # A template's own budget is no reason to stop the Newton steps that were asked for.
        budgets = flags.get("-maxfn", None if at_end else list(self.driver.budgets) or None)
        return Settings(
            optimizer="lbfgs" if "-lmn" in flags and not at_end else "bfgs",
            max_evaluations=0 if "-noest" in flags else budgets,
            hessian="auto" if hessian else "none",
            integration=integration,
            first_phase=self.last_phase if at_end else flags.get("-phase", 1),
            last_phase=self.last_phase,
            thorough=True,
            search="own" if at_end else flags.get("-search", "auto"),
            criteria=flags.get("-crit", ()),
        )

    def _start_at_earlier_estimates(self) -> None:
        """A chain without a fit belongs at the estimates that admodel.cov describes."""
        path, problem = self.outputs.beside("admodel.hes"), self.driver.problem
        if "-ainp" in self.flags or "-binp" in self.flags or not path.exists():
            return
        (x, phases), _ = self.driver.starting_point()
        active = Active(problem.parameters, (phases >= 0) & (phases <= self.last_phase))
        values = files.read_hes(path).estimates
        if values is not None and len(values) == len(active):
            self.driver.start |= problem.parameters.unpack(active.placed(x, values))
            self._say(f"Starting from the estimates in {path.name}.")

    def _drop_another_fits_errors(self, optimum: Optimum) -> None:
        """A chain keeps the earlier .std and .cor, unless its own fit has just written other estimates."""
        path, values = self.outputs.path("std"), self.outputs.active(optimum).values(optimum.point.x)
        if not path.exists():
            return
        earlier, errors = read_std(path)[["value", "se"]].to_numpy()[: len(values)].T
        if len(earlier) < len(values) or (abs(earlier - values) > 0.1 * errors + 1e-4 * abs(values)).any():
            remove_stale(self.outputs.prefix, matrices=False)
            _warn("The earlier .std and .cor were of other estimates than this run's, so they are removed.")

    def _phase_ended(self, optimum: Optimum) -> None:
        last = optimum.phase == self.last_phase
        objective, self._gradient = self.outputs.write_estimates(self.driver, optimum, last)
        if self.flags.get("-iprint") != 0:
            self._say(
                f"Phase {optimum.phase} of {self.last_phase}: objective {objective:.10g}, largest gradient "
                f"{self._gradient:.1e}, {optimum.evaluations} evaluations so far"
            )
        self.outputs.write_report(self.driver, optimum, last)

    def _conclude(self, fit: Fit, optimum: Optimum, hessian: bool) -> bool:
        results, problems = record_of(fit).results, []
        if hessian and not self.outputs.write_uncertainty(self.driver, optimum, results):
            problems.append(NOT_DEFINITE)
        criteria = self.flags.get("-crit", [float("inf")])
        criterion = criteria[min(self.last_phase, len(criteria)) - 1]
        if self._gradient > criterion:
            problems.append(f"The largest gradient, {self._gradient:.1e}, is above -crit {criterion:g}.")
        findings = [finding for finding in results.findings if finding.check != "no_hessian"]
        shown = replace(results, findings=tuple(findings))
        self._show(
            Fit(FitRecord(shown)), display.headline(shown.model, shown.verdict), shown.verdict.problems
        )
        for problem in problems:
            _warn(problem)
        return fit.converged and not problems

    def _profile(self, fit: Fit, optimum: Optimum) -> bool:
        names, good = self.flags.get("-lprof") or self.driver.profiled(optimum), True
        if not names:
            _warn("-lprof has nothing to profile. Name the quantities, as in -lprof MSY,K.")
        owners: dict[Path, str] = {}
        for name in names:
            path = self.outputs.plt(name)
            if owners.setdefault(path, name) != name:
                _warn(f"`{name}` is not profiled: its file, {path.name}, is that of `{owners[path]}`.")
            path.unlink(missing_ok=True)
        for path, traced in zip(owners, _traced(fit, list(owners.values())), strict=True):
            try:
                profile = traced.result()
            except AdmbpyError as error:
                if self.flags.get("-lprof"):
                    raise
                _warn(f"There is no {path.name}. {error}")
                continue
            self.outputs.write_profile(profile)
            self._say(repr(profile))
            if profile.better is not None:
                good, better = False, record_of(profile).best.live("A profile")
                self.driver.move_to(better)
                pin = self.outputs.path("better.par")
                self.outputs.write_par(pin, self.driver, better)
                _warn(f"To fit from the better optimum, run again with -ainp {pin.name} -phase 99.")
        return good

    def _say(self, text: str) -> None:
        if self.flags.get("-display") != 0:
            print(text, flush=True)

    def _show(self, result: Any, headline: str, problems: list[str]) -> None:
        if "-nox" not in self.flags and self.flags.get("-display") != 0:
            return self._say(as_admb_flags(f"\n{result!r}\n"))
        self._say(headline)
        for problem in problems:
            _warn(as_admb_flags(problem))


def _traced(fit: Fit, names: list[str]) -> list[Future[Any]]:
    """The finished profiles, which run side by side."""

    def trace(name: str) -> Any:
        profile = fit.profile(name)
        profile.interval(_PLT_LEVEL)  # This extends its table.
        return profile

    pool = ThreadPoolExecutor(progress.cores(), "admbpy-profile")
    try:
        futures = [pool.submit(trace, name) for name in names]
        wait(futures)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return futures


def _warn(message: str) -> None:
    warnings.warn(message, AdmbpyWarning, stacklevel=2)
