"""One feature map with a path of penalties: cross-validate all of them in a batch, then fit one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sclearn_torch.classification.decision import Decision, margins_of
from sclearn_torch.classification.features import Features
from sclearn_torch.classification.solver import Loss, Solution, Solver
from sclearn_torch.classification.whitening import Whitened
from sclearn_torch.runtime.rows import Rows


@dataclass(frozen=True)
class Workspace:
    """The rows that all families share: every one for the final fit, and ``sample`` of them for tuning."""

    x: Tensor
    rows: Rows
    sample: Tensor | slice
    n_folds: int
    budget: float
    tuning_tolerance: float
    tolerance: float

    @cached_property
    def tuning_x(self) -> Tensor:
        return self.x[self.sample]

    @cached_property
    def tuning_rows(self) -> Rows:
        return self.rows.take(self.sample)

    @cached_property
    def held_out(self) -> Tensor:
        """Shape (folds, sample), 1 where the fold leaves the row out."""
        fold = self.tuning_rows.folds(self.n_folds, salt=2)
        return (fold == torch.arange(self.n_folds, device=fold.device)[:, None]).float()


class Trained(NamedTuple):
    """A decision function, its margins (n, margins) on the training rows, and what the history should record."""

    decision: nn.Module
    margins: Tensor
    report: dict[str, Any]


class Family:
    """Ridge-penalised functions of ``features``, one per cost, simplest first.

    ``relative`` costs are divided by the mean weight, so that they mean the same at every threshold.
    """

    anchor = 0.0

    def __init__(
        self,
        space: Workspace,
        features: Features,
        path: list[float],
        label: dict[str, Any],
        *,
        relative: bool,
        share: float,
    ) -> None:
        self.space, self.features, self.path, self.label = space, features, path, label
        self.relative, self.share = relative, share
        self._final: Solver | None = None
        self._final_choice: int | None = None
        self._validated: Tensor | None = None

    @cached_property
    def _tuner(self) -> Solver:
        space = self.space
        return Solver(self._whiten(space.tuning_x, space.tuning_rows, space.budget * self.share))

    def _whiten(self, x: Tensor, rows: Rows, budget: float) -> Whitened:
        return Whitened(self.features, x, rows, budget, self.anchor * math.sqrt(rows.total))

    def _solve(self, solver: Solver, loss: Loss, path: Tensor, mean_weight: Tensor, tolerance: float) -> Solution:
        return solver.solve(loss, self._per_row(path / mean_weight if self.relative else path, solver), tolerance)

    def _per_row(self, costs: Tensor, solver: Solver) -> Tensor:
        """The penalty per row that was tuned on the sample carries over to all rows."""
        return costs * (self.space.tuning_rows.total / solver.basis.rows.total)

    def validate(self, loss: Loss, mean_weight: Tensor) -> tuple[Tensor, int]:
        """Out-of-fold margins (path, sample, margins), and the iterations spent. ``loss`` is masked by fold."""
        solver = self._tuner
        solution = self._solve(
            solver, loss, mean_weight.new_tensor(self.path), mean_weight, self.space.tuning_tolerance
        )
        self._validated = solution.theta.mean(dim=1)
        margins = (solver.basis.expand(solution.theta) * self.space.held_out[:, None]).sum(dim=1)
        return margins.transpose(1, 2), solution.iterations

    def fit(self, loss: Loss, mean_weight: Tensor, choice: int) -> Trained:
        """Fit one point of the path to all rows, from its last fit or else from the folds' average."""
        space, tuned = self.space, self._tuner.basis
        if self._final is None:
            sampled = not isinstance(space.sample, slice)
            self._final = Solver(self._whiten(space.x, space.rows, space.budget) if sampled else tuned)
        if choice != self._final_choice and self._validated is not None and self._tuner.pace is not None:
            guess = margins_of(tuned.decision(self._validated[choice]), space.x).T
            self._final.start_from(guess, self._tuner.pace[choice : choice + 1])
        self._final_choice = choice
        value = self.path[choice]
        solution = self._solve(self._final, loss, mean_weight.new_tensor([value]), mean_weight, space.tolerance)
        report = {**self.label, "cost": value, "iterations": solution.iterations, "gap": float(solution.gap)}
        return self._finish(self._final, solution.theta[0, 0], report)

    def _finish(self, solver: Solver, theta: Tensor, report: dict[str, Any]) -> Trained:
        return Trained(solver.basis.decision(theta), solver.basis.expand(theta).T, report)

    def release(self) -> None:
        """Free the all-rows features when another family has been chosen."""
        if not isinstance(self.space.sample, slice):
            self._final, self._final_choice = None, None


class SparseFamily(Family):
    """Linear functions under a lasso or SCAD penalty; the path holds its strength per unit of total weight.

    A light ridge stays on, which keeps the solution unique and the duality gap finite.
    """

    anchor = 0.3
    _RIDGE_COST = 3.0
    _SCAD = 3.7

    def _solve(self, solver: Solver, loss: Loss, path: Tensor, mean_weight: Tensor, tolerance: float) -> Solution:
        basis, strength = solver.basis, path[:, None, None, None]
        costs = self._per_row(torch.full_like(path, self._RIDGE_COST) / mean_weight, solver)
        unit = mean_weight * math.sqrt(basis.rows.total) / self.anchor
        solution = solver.solve(loss, costs, tolerance, unit * strength.expand(-1, 1, 1, self.features.width))
        # SCAD by local linear approximation: lassos that spare the coefficients already found to be large.
        for _ in range(2 if self.label["rule"] == "linear (scad)" else 0):
            size = (solution.theta @ basis.rotation).abs()
            slope = torch.minimum(((self._SCAD * strength - size) / (self._SCAD - 1)).clamp(min=0), strength)
            again = solver.solve(loss, costs, tolerance, unit * slope)
            solution = again._replace(iterations=again.iterations + solution.iterations)
        return solution

    def _finish(self, solver: Solver, theta: Tensor, report: dict[str, Any]) -> Trained:
        dense = solver.basis.decision(theta)
        decision = Decision(self.features, dense.weight * solver.active_anchors()[:, None], dense.bias)
        report["penalty"] = report.pop("cost")
        return Trained(decision, margins_of(decision, self.space.x), report)
