"""The reduced form when y and the generated columns are seen in the same rows."""

from functools import cached_property
from itertools import product

import numpy as np

from ..._columns import Sample
from ..._dependence import Freedom, RowWeights, Term
from ..._first_stage import (
    Equation,
    Projection,
    ShownTerms,
    least_squares_equations,
    least_squares_meats,
)
from ..._numerics import Array, Matrix, as_columns, banded_product, sandwich, weighted, whitener
from ..._solvers import LEVERAGE_ONE, Solver, least_squares
from ..intervals.estimates import wald_pvalue
from ..linearisation import Influence
from .reduced_form import Blocks, RowForm


def leave_out_weights(solver: Solver, controls: Solver) -> Array:
    """Λ: a row's leverage on the instruments, over the share of it that its residual keeps."""
    leverage = solver.leverage
    added = np.maximum(leverage - controls.leverage, 0)
    return np.divide(added, 1 - leverage, out=0 * added, where=leverage < LEVERAGE_ONE)[:, None]


class SameRows(RowForm):
    """It also works row by row, with the score f(θ) = d'A(y − θd).

    A is the projection on the instruments net of the controls, less κ times a matrix with the
    same diagonal, so that a row's own noise drops out however its variance moves with leverage.
    """

    def __init__(
        self, projection: Projection, sample: Sample, reported: list[int], shown: ShownTerms | None
    ) -> None:
        """Any `shown` terms get their `equations` now, so that no large covariance is kept."""
        self.solver = solver = projection.solver
        self.reported = reported
        self._fold_noise = projection.noise
        self.dependence = sample.dependence
        self._sample_weights = sample.weights
        self.n_rows = len(sample.y)
        self.controls = controls = solver.leading(p := projection.n_controls)
        self.n_parameters = controls.n_parameters + sample.generated.shape[1]
        outcomes = as_columns([sample.y, *sample.generated.T])
        sums = solver.sums(outcomes)
        self.readout = solver.readout(p, reported)
        self.coordinates = self.readout[: solver.rank - p] @ sums
        coefficients = controls.solve(sums[:p])
        self.on_controls = controls.to_design(coefficients)[: len(projection.controls.names)]
        if solver.effects is not None:
            outcomes = solver.leading(0).residuals(outcomes)
        self.net = controls.matrix.dot(-coefficients)
        self.residuals = solver.matrix.dot(-solver.solve(sums))
        self.net += outcomes
        self.residuals += outcomes
        del outcomes
        adjusted = self.dependence.adjust(self.residuals[:, :1], solver), projection.residuals
        self.terms = [
            Term(solver.matrix, weighted(column, solver.weights))
            for a in adjusted
            for column in a.T
        ]
        by_factor = self.dependence.draws_by_factor(self.terms)
        self._joint = self.dependence.joint(self.terms) if by_factor else None
        pairs = [(j, k) for j in range(len(self.terms)) for k in range(j + 1)]
        meats = [self._meat(j, j) for j in range(len(self.terms))]
        lower = {
            (j, k): sandwich(self.readout, meats[j] if j == k else self._meat(j, k))
            for j, k in pairs
        }
        self.blocks = Blocks(lower, self.n_instruments)
        self.equations: list[Equation] = []
        if shown is not None:
            if self.dependence.is_classical:
                meats = least_squares_meats(solver, self.dependence, self.residuals)
            names = ["", *sample.generated_names]
            self.equations = least_squares_equations(solver, shown, names, sums=sums, meats=meats)

    def errors(self) -> Array:
        """Each outcome's weighted residuals, corrected for leverage."""
        return as_columns([term.residual for term in self.terms])

    def _meat(self, j: int, k: int) -> Array:
        if self._joint is None:
            return self.dependence.cross(self.terms[j], self.terms[k])
        size = self.solver.rank
        return self._joint[j * size : (j + 1) * size, k * size : (k + 1) * size]

    @cached_property
    def feedback(self) -> Blocks | None:
        k = self.n_instruments
        residuals = [term.residual for term in self.terms]
        found = self.dependence.feedback(self.solver, self.readout[:k], residuals, self.gram)
        return found and Blocks({(0, 0): self.blocks[0, 0], (1, 0): found[0], (1, 1): found[1]}, k)

    @property
    def noise(self) -> Blocks:
        return self.feedback or self.blocks

    @cached_property
    def _leave_out_weights(self) -> Array:
        return leave_out_weights(self.solver, self.controls)

    @cached_property
    def traces(self) -> Array:
        if not self.dependence.leaves_rows_out:
            return super().traces
        out = self.net.T @ weighted(self.residuals * self._leave_out_weights, self.solver.weights)
        return (out + out.T) / 2

    @cached_property
    def _fitted(self) -> Array:
        """The generated columns' fit on the instruments, net of the controls."""
        return self.net[:, 1:] - self.residuals[:, 1:]

    @cached_property
    def instruments(self) -> Array:
        """A Y: for each outcome, its fit on the instruments without a row's own noise."""
        out = self.net - self.residuals
        if self.surplus and self.dependence.leaves_rows_out:
            pull = self.solver.residuals(self._leave_out_weights * self.net)
            pull += self.controls.residuals(self._leave_out_weights * self.residuals)
            out -= self.surplus / 2 * pull
        return out

    @cached_property
    def _null_share(self) -> float:
        def instruments() -> Array:
            return weighted(self._fitted, self._row_weights(self.readout).scale)

        return self.dependence.null_share(instruments)

    @cached_property
    def _null_errors(self) -> list[Array]:
        """Each outcome's weighted errors, taken as far under the null as the dependence asks."""
        errors = [term.residual for term in self.terms]
        share = self._null_share
        if not share:
            return errors
        null = weighted(self.dependence.adjust(self.net, self.controls), self.solver.weights)
        return [(1 - share) * a + share * b for a, b in zip(errors, null.T, strict=True)]

    def scores(self, instruments: Array) -> list[Term]:
        """For each outcome, the rows of `instruments`' sum with its errors."""
        return [Term(Matrix.of(instruments), errors) for errors in self._null_errors]

    @cached_property
    def null_terms(self) -> list[Term]:
        """Where rows depend on each other, no leverage restores what the instruments' fit took."""
        if self.dependence.counts_rows or not self._null_share:
            return self.terms
        return [Term(self.solver.matrix, errors) for errors in self._null_errors]

    @cached_property
    def null_blocks(self) -> Blocks:
        if (terms := self.null_terms) is self.terms:
            return self.blocks
        meats = {(j, k): self.dependence.cross(terms[j], terms[k]) for j, k in self.blocks.lower}
        lower = {pair: sandwich(self.readout, meat) for pair, meat in meats.items()}
        return Blocks(lower, self.n_instruments)

    def variances(self, instruments: Array | None = None, extra: Term | None = None) -> Array:
        """`extra` is the rows of more estimates' errors, which do not depend on θ and come last."""
        is_plain = not (self._null_share or (self.surplus and self.dependence.leaves_rows_out))
        if is_plain and instruments is None and extra is None:
            out = super().variances()  # the blocks hold all that it needs
        else:
            chosen = self.instruments[:, 1:] if instruments is None else instruments
            out = self._variances_by_rows(self.scores(chosen), extra)
        # Two folds each hold the other's noise, so what moves with that noise counts again.
        for u, share in enumerate(self._fold_noise * np.ones(self.n_generated)):
            moves = out[u + 1, :, u, u].copy()
            out[:, :, u, u] += share * np.outer(moves, moves) / max(moves[u + 1], 1e-300)
        return out

    def _variances_by_rows(self, scores: list[Term], extra: Term | None) -> Array:
        m = self.n_generated
        k = self.n_instruments
        cross = self.dependence.cross
        on_controls = [Term(self.controls.matrix, term.residual) for term in self.null_terms]
        readout = self.readout[k:, : self.controls.rank]
        end = m + len(self.reported)
        out = np.zeros((m + 1, m + 1, *[end + (extra.width if extra else 0)] * 2))
        among = self.dependence.joint(scores).reshape(m + 1, m, m + 1, m)
        out[..., :m, :m] = among.swapaxes(1, 2)
        for i, j in product(range(m + 1), repeat=2):
            out[i, j, m:end, m:end] = self.null_blocks.full(i, j)[k:, k:]
            if self.reported:
                out[i, j, m:end, :m] = readout @ cross(on_controls[i], scores[j])
                out[j, i, :m, m:end] = out[i, j, m:end, :m].T
        if extra is not None:
            for j in range(m + 1):
                row = np.hstack([cross(extra, scores[j]), cross(extra, on_controls[j]) @ readout.T])
                out[0, j, end:, :end] = row
                out[j, 0, :end, end:] = row.T
            out[0, 0, end:, end:] = cross(extra, extra)
        return out

    def raw_influence(self) -> Influence:
        solver = self.solver
        errors = weighted(self.net @ np.r_[1.0, -self.plug_in], solver.weights)
        parts = [(Term(solver.matrix, errors), self.on_rows)]
        return Influence(parts, self.dependence.textbook(solver.weights))

    def root_influence(self, contrast: Array, jacobian: Array) -> Influence:
        return self.influence(contrast, self.instruments[:, 1:], jacobian)

    def influence(self, contrast: Array, instruments: Array, jacobian: Array) -> Influence:
        """`root_influence`, for a score with these instruments."""
        mapping = self.error_map(jacobian)
        m = self.n_generated
        on_controls = self.readout[self.n_instruments :, : self.controls.rank]
        errors = as_columns(self._null_errors) @ contrast
        parts = [
            (Term(Matrix.of(instruments), errors), mapping[:, :m]),
            (Term(self.controls.matrix, errors), mapping[:, m:] @ on_controls),
        ]
        return Influence(parts, self.dependence)

    def draw(self, n_draws: int, rng: np.random.Generator) -> list[Array]:
        sums = self.dependence.draw_half(self.terms, n_draws, rng, self._joint)
        return [banded_product(self.readout, total) for total in sums]

    def _freedom(self) -> Freedom:
        return self.dependence.freedom(self._row_weights(self.on_rows))

    def endogeneity(self, df: float) -> dict[str, float]:
        weights = self.solver.weights
        net = self.net
        m = self.n_generated
        plain = least_squares(Matrix.of(net[:, 1:]), weights)
        added = plain.residuals(self._fitted)
        errors = plain.residuals(net[:, :1])
        if any(a @ a <= 1e-18 * (d @ d) for a, d in zip(added.T, net.T[1:], strict=True)):
            return {}
        adjusted = self.dependence.adjust(errors, self.controls)[:, 0]
        term = Term(Matrix.of(added), weighted(adjusted, weights))
        root, _ = whitener(self.dependence.cross(term, term))
        statistic = float(np.sum((root @ (added.T @ weighted(errors, weights))) ** 2))
        return {
            "endogeneity_statistic": statistic,
            "endogeneity_pvalue": wald_pvalue(statistic, m, df),
        }

    def _row_weights(self, readout: Array) -> RowWeights:
        residuals = self.residuals @ np.r_[1.0, -self.plug_in]
        weights = self._sample_weights
        return RowWeights(
            solver=self.solver, readout=readout, residuals=residuals, sample_weights=weights
        )
