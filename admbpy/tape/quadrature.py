"""What quadrature or importance sampling adds to the Laplace approximation, with its exact derivatives.

With G = L L' in a group, the node z is at the mode plus inv(L)' z. The term is minus the sum, over groups, of the log
of the weighted sum over nodes of exp(z'z / 2 - the rise in the group's part of the joint objective). Importance
sampling has random nodes, and takes all the effects as one group.
"""

import numpy as np

from admbpy.core.errors import ModelError
from admbpy.core.integration import GaussHermite, Integration
from admbpy.tape.groups import terms_by_group
from admbpy.tape.marginal import Derived
from admbpy.tape.native import Reals
from admbpy.tape.passes import DATA, INNER, OUTER, backward, forward
from admbpy.tape.tape import NoTapeForm, ids


class _Blocks:
    """G as a stack of dense blocks of one width, padded with the identity."""

    def __init__(self, derived: Derived) -> None:
        from scipy import sparse

        size, (rows, cols, _) = len(derived.effects), derived.hessian
        links = sparse.coo_array((np.ones(len(rows)), (rows, cols)), (size, size))
        self.count, self.group = sparse.csgraph.connected_components(links, directed=False)
        order, lengths = np.argsort(self.group, kind="stable"), np.bincount(self.group)
        self.width, self.place = int(lengths.max()), np.empty(size, int)
        self.place[order] = np.arange(size) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        self.entries = self.group[rows], self.place[rows], self.place[cols]
        self.used = np.arange(self.width) < lengths[:, None]

    def inverse_factors(self, entries: Reals) -> np.ndarray:
        """inv(L) of each block."""
        matrices = ~self.used[:, :, None] * np.eye(self.width)
        matrices[self.entries] = entries
        try:
            return np.linalg.inv(np.linalg.cholesky(matrices))
        except np.linalg.LinAlgError:
            return np.nan * matrices

    def in_entries(self, inverse: np.ndarray, pulls: np.ndarray) -> Reals:
        """The derivatives in G's entries of what changes by the sum of `pulls * (inv(L) dL)`."""
        lower = np.tril(pulls) * (1 - np.eye(self.width) / 2)
        both = inverse.mT @ (lower + lower.mT) @ inverse
        return both[self.entries] * np.where(self.entries[1] == self.entries[2], 0.5, 1.0)


class Quadrature:
    """A `marginal.Correction`. Making one raises `NoTapeForm` if Gauss-Hermite's objective is not a sum over the
    groups, or if over `widest` effects are linked."""

    def __init__(self, derived: Derived, rule: Integration, widest: float) -> None:
        self._derived, self._blocks = derived, (blocks := _Blocks(derived))
        tape = derived.tape.copy(1.2)
        if isinstance(rule, GaussHermite):
            points, log_weights = rule.grid(blocks.width)
            self._points, self._log_weights = (
                points[:, None],
                log_weights[:, None] + points**2 @ blocks.used.T / 2,
            )
            terms = terms_by_group(tape, derived.value, tape.inputs[derived.effects], blocks.group)
        else:
            if blocks.width > widest:
                raise NoTapeForm("has too many linked effects for importance sampling with dense matrices")
            half = np.random.default_rng(rule.seed).standard_normal((rule.pairs, *blocks.used.shape))
            self._points, terms = np.concatenate([half, -half]) * blocks.used, ids([derived.value])
            self._log_weights = (self._points**2).sum((1, 2))[:, None] / 2 - np.log(2 * rule.pairs)
        self._program = derived.program([terms], tape=tape)

    def __call__(self, inputs: Reals, entries: Reals) -> Reals:
        blocks, program, derived = self._blocks, self._program, self._derived
        terms, mode = program.groups[0], inputs[derived.effects]
        inverse, values = blocks.inverse_factors(entries), program.blank()
        values[: len(inputs)] = inputs
        forward(program.code, values, DATA, OUTER)

        def parts_at(z: np.ndarray) -> Reals:
            values[derived.effects] = mode + (z[:, None] @ inverse)[blocks.group, 0, blocks.place]
            forward(program.code, values, INNER, INNER)
            return values[terms]

        def slopes(weights: Reals) -> Reals:
            """Of the weighted parts in the effects. Those in the parameters gather in the outer tier."""
            np.add.at(adjoints, terms, weights)
            # A node so far out that the model overflows has no weight, and must not bring in a NaN.
            backward(program.code, values, adjoints, INNER, INNER, True)
            found, adjoints[derived.effects] = adjoints[derived.effects], 0.0
            return found

        centre, adjoints = parts_at(np.zeros((1, blocks.width))), np.zeros(program.code.size)
        in_effects, pulls = -slopes(np.ones(len(terms))), np.zeros_like(inverse)
        logs = np.array([centre - parts_at(z) for z in self._points]) + self._log_weights
        totals, by_group = np.logaddexp.reduce(logs), np.zeros((blocks.count, blocks.width))
        adjoints *= -1.0
        for z, shares in zip(self._points, np.exp(logs - totals), strict=True):
            parts_at(z)
            in_effects += (found := slopes(shares))
            by_group[blocks.group, blocks.place] = found
            pulls -= z[..., None] * (inverse @ by_group[..., None]).mT
        backward(program.code, values, adjoints, OUTER, OUTER, True)
        in_entries = blocks.in_entries(inverse, pulls)
        return np.concatenate([[-totals.sum()], adjoints[derived.parameters], in_effects, in_entries])


class Replicated:
    """A `marginal.Correction` by which a group of effects with frequency w stands for w alike groups.

    The joint objective holds w times the group's terms, so each of them has the Hessian G / w.
    """

    def __init__(self, derived: Derived, frequencies: np.ndarray) -> None:
        if (frequencies[derived.hessian.rows] != frequencies[derived.hessian.cols]).any():
            raise ModelError("Random effects with different weights must be independent of each other.")
        self._blocks, self._frequencies = _Blocks(derived), frequencies
        self._slopes = np.zeros(len(derived.parameters) + len(frequencies))

    def __call__(self, inputs: Reals, entries: Reals) -> Reals:
        blocks, w = self._blocks, self._frequencies
        inverse, diagonal = blocks.inverse_factors(entries), (blocks.group, blocks.place, blocks.place)
        value = -np.sum((w - 1) * (np.log(inverse[diagonal]) + np.log(2 * np.pi) / 2) + w * np.log(w) / 2)
        pulls = np.zeros_like(inverse)
        pulls[diagonal] = w - 1
        return np.concatenate([[value], self._slopes, blocks.in_entries(inverse, pulls)])
