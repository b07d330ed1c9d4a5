"""A simulation check of the Laplace approximation.

At the true parameters the gradient of an exact marginal likelihood has mean zero over simulated data.
Where the approximation is poor it has not, and its mean over its variance gives the bias of the estimates.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import ModelError
from admbpy.core.quantities import Quantity
from admbpy.inference.verdict import on_bounds
from admbpy.model.tracing import ModelProgram
from admbpy.search.phases import surface_for
from admbpy.sweeps import batches, rows
from admbpy.sweeps.bootstrap import Resampling
from admbpy.sweeps.dependence import term_positions, terms_reading
from admbpy.sweeps.job import Base, streams, unconverged_note
from admbpy.sweeps.origin import ticked
from admbpy.xla.compiled import compiled


class LaplaceCheck(Resampling):
    kind = "laplace check"

    def __init__(self, base: Base, seed: int) -> None:
        if not base.optimum.integrated.any():
            raise ModelError(
                "This fit integrates out no random effects, so it has no approximation to check."
            )
        super().__init__(base, seed, None, "parametric", None)
        origin, program, sampler = self.origin, self.origin.program, self.resampler.sampler
        assert sampler is not None
        if sampler.anchored:
            raise ModelError(
                f"The distribution of {ticked(sampler.anchored)} is computed from those data, as with a "
                "closed-form q, so it is not a model to check by simulation. Estimate such quantities as "
                "parameters."
            )
        drawn = {*program.observed, *self.resampler.processes}
        others = {
            term for term in program.terms if term[0] not in ("observe", "process") or term[1] not in drawn
        }
        reading = terms_reading(
            program, [name for name in program.observed if name not in program.baked], random=True
        )
        raw = [name for kind, name in reading if kind == "add_nll"]
        if raw:
            raise ModelError(
                f"The terms {ticked(raw)} depend on the random effects or the observations, but cannot be "
                "simulated from. Write them with `self.observe` or `self.process`."
            )
        self.chosen = np.flatnonzero(origin.free & ~on_bounds(base.optimum))
        if not len(self.chosen):
            raise ModelError("The check needs a parameter that is estimated and not on a bound.")
        # Priors and the like pull the same way whatever the data, which is no fault of the approximation.
        self.pull = np.zeros(len(origin.x))
        if others:
            weights = np.array([term in others for term in program.terms], float)
            self.pull = _gradient_of_terms(program, origin.stage.inputs, origin.x, origin.u, weights)
        self.notes = unconverged_note(base)
        self.serial = any(name in program.baked for name in program.observed)
        scores = [Quantity(origin.problem.parameters.name(i)) for i in self.chosen.tolist()]
        self.lay_out(base, score=scores, point=scores)
        self.base_row[self.layout.spans["score"]] = (base.optimum.point.gradient - self.pull)[self.chosen]
        self.base_row[self.layout.spans["point"]] = origin.x[self.chosen]

    def run(self, start: int, stop: int, devices: batches.Devices) -> np.ndarray:
        block, drawn = self.layout.blank(start, stop), self.resampler.draw(streams(start, stop), devices)
        spans = self.layout.spans
        block[:, spans["value"]] = self.origin.elements(drawn.x, drawn.u, drawn.reports)[:, self.positions]
        block[:, rows.STATUS], block[:, spans["point"]] = rows.INVALID, self.origin.x[self.chosen]
        for i in np.flatnonzero(drawn.valid):
            origin = self.origin.with_data({name: value[i, ...] for name, value in drawn.data.items()})
            surface = surface_for(
                origin.problem, origin.stage, origin.free, origin.integrated, origin.settings
            )
            point = surface.at(origin.x, drawn.u[i])
            block[i, rows.FACTS] = rows.CONVERGED if point.finite else rows.NOT_FINITE, point.value, np.nan, 1
            block[i, spans["score"]] = (point.gradient - self.pull)[self.chosen]
        return block


@compiled
def _gradient_of_terms(
    program: ModelProgram, inputs: Any, x: jax.Array, u: jax.Array, weights: jax.Array
) -> Any:
    graph, arguments = (
        program.graph.only(term_positions(program)),
        [inputs[name] for name in program.arguments],
    )
    return jax.grad(lambda x: weights @ jnp.stack([jnp.sum(term) for term in graph(*arguments, x, u)]))(x)
