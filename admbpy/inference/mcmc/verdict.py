"""Whether chains can be trusted, as messages that name what is wrong."""

import numpy as np

from admbpy.core.verdict import Check, Finding, Verdict
from admbpy.inference.mcmc.chains import Chains
from admbpy.inference.mcmc.diagnostics import FEWEST_DRAWS, Mixing, varies

LARGEST_R_HAT = 1.01
"""The limit that Vehtari et al. (2021) recommend."""
SMALLEST_ESS = 400
"""Below this, R-hat and the Monte Carlo error are themselves unreliable (Vehtari et al. 2021)."""
_SMALLEST_ENERGY_RATIO = 0.2
"""The E-BFMI below which fresh momenta move a chain between energy levels too slowly to visit the tails."""


def judge(chains: Chains, mixing: Mixing) -> Verdict:
    return Verdict([*_faults(chains), *_mixing(chains, mixing), *_outputs(chains), *_trajectories(chains)])


def _names(chains: Chains, columns: np.ndarray, most: int = 5) -> str:
    shown = ", ".join(f"`{chains.quantities.element(column)}`" for column in columns[:most])
    return shown + (f" and {len(columns) - most} more" if len(columns) > most else "")


def _share(where: np.ndarray) -> str:
    return f"{np.count_nonzero(where):,} of {where.size:,} draws"


def _faults(chains: Chains) -> list[Finding]:
    findings = []
    if chains.draws.faulty.any():
        message = (
            f"At {_share(chains.draws.faulty)} the model was not evaluated as written: an index was out of "
            "range, or a template's branch on a parameter went the other way. This is not the model's "
            "posterior."
        )
        findings.append(Finding(Check.FAULT, message))
    if chains.shortfall:
        message = f"Sampling was interrupted. `extend({chains.shortfall})` completes it."
        findings.append(Finding(Check.INTERRUPTED, message))
    return findings


def _mixing(chains: Chains, mixing: Mixing) -> list[Finding]:
    if chains.length < FEWEST_DRAWS:
        return [
            Finding(
                Check.SHORT, f"Convergence cannot be judged from {chains.length} draws a chain. Draw more."
            )
        ]
    findings = []
    stuck = [
        c for c, values in enumerate(chains.draws.values) if not varies(values[None])[chains.sampled].all()
    ]
    if stuck:
        still = np.flatnonzero(chains.sampled & ~varies(chains.draws.values[stuck[:1]]))
        message = (
            f"Chain{'s' * (len(stuck) > 1)} {', '.join(map(str, stuck))} never moved in "
            f"{_names(chains, still)}. Lengthen `warmup`, and check that the posterior is proper."
        )
        findings.append(Finding(Check.STUCK, message))
    apart = np.flatnonzero(mixing.r_hat > LARGEST_R_HAT)
    if len(apart):
        apart = apart[np.argsort(-mixing.r_hat[apart], kind="stable")]
        worst = mixing.r_hat[apart[0]]
        advice = (
            "They may be in different modes, or the posterior may be improper."
            if worst > 1.2
            else "Draw more."
        )
        message = (
            f"The chains have not converged in {_names(chains, apart)}: R-hat is up to {worst:.3f}, and "
            f"should be below {LARGEST_R_HAT}. {advice}"
        )
        findings.append(Finding(Check.R_HAT, message))
    sizes = np.fmin(mixing.ess_bulk, mixing.ess_tail)
    few = np.flatnonzero(sizes < SMALLEST_ESS)
    if len(few):
        few = few[np.argsort(sizes[few], kind="stable")]
        message = (
            f"There are too few effective draws of {_names(chains, few)}: the ESS is as low as "
            f"{sizes[few[0]]:.0f}, and should be {SMALLEST_ESS}. Draw more with `extend`."
        )
        findings.append(Finding(Check.ESS, message))
    return findings


def _trajectories(chains: Chains) -> list[Finding]:
    plan, statistic = chains.plan, chains.draws.statistic
    if plan.method != "nuts":
        return []
    findings = []
    integrate = ', or try `random_effects="integrate"`' if chains.state.spread.size else ""
    if statistic("divergent").any():
        message = (
            f"Trajectories diverged at {_share(statistic('divergent'))}, so part of the posterior may have "
            f"been missed. Raise `target_acceptance` (now {plan.target_acceptance:g}){integrate}."
        )
        findings.append(Finding(Check.DIVERGENT, message))
    if statistic("undefined").any():
        message = (
            f"At {_share(statistic('undefined'))} a trajectory ended where the model is not finite, and "
            "that point was rejected. This is harmless at a true edge of the model, such as a biomass of "
            "zero. Otherwise it is a divergence, which a higher `target_acceptance` would remove; "
            '`method="metropolis"` gives a check.'
        )
        findings.append(Finding(Check.UNDEFINED, message))
    if np.mean(statistic("depth") >= plan.max_depth) > 0.1:
        message = (
            f"Trajectories reached their greatest length at {_share(statistic('depth') >= plan.max_depth)}. "
            f"Raise `max_depth` (now {plan.max_depth}), and check that the posterior is proper."
        )
        findings.append(Finding(Check.DEPTH, message))
    if chains.length >= 100:
        energy = statistic("energy")
        with np.errstate(all="ignore"):
            ratio = np.min(np.mean(np.diff(energy) ** 2, axis=1) / energy.var(axis=1))
        if ratio < _SMALLEST_ENERGY_RATIO:
            message = (
                f"The energy changes too slowly (E-BFMI {ratio:.2f}), so the tails may have been missed, as "
                f"when a variance can be near zero. Reparameterise{integrate}."
            )
            findings.append(Finding(Check.ENERGY, message))
    return findings


def _outputs(chains: Chains) -> list[Finding]:
    raised = zip(chains.doubts, np.moveaxis(chains.draws.flags, 2, 0), strict=True)
    findings = [
        Finding(Check.DOUBT, f"At {_share(where)}: {doubt}") for doubt, where in raised if where.any()
    ]
    for name in chains.penalties:
        active = chains.draws.components[..., chains.component_names.index(name)] != 0
        if active.any():
            message = (
                f"The penalty `{name}` is active at {_share(active)}, so it acts as a prior there. A floor "
                "has probably been reached, as when the catches cannot be taken."
            )
            findings.append(Finding(Check.PENALTY_AS_PRIOR, message))
    bad = ~np.isfinite(chains.draws.values)
    if bad.any():
        names = _names(chains, np.flatnonzero(bad.any(axis=(0, 1))))
        findings.append(
            Finding(Check.REPORT, f"At {_share(bad.any(axis=2))} there is no finite value of {names}.")
        )
    return findings
