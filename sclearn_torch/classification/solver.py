"""ADMM for many weighted hinge problems that share their features, stopped on a duality gap.

Each problem minimises  |h|^2 / (2 C) + sum_i loss_i(f_i)  over f = U theta with a free intercept. The loss is
max(low * (t - f), high * (t - f)) with low <= 0 <= high: a hinge has t = +-1 and one bound zero, a quantile
regression t = y, and an L1 penalty t = 0. As U is orthonormal an iteration is two matrix products and a clamp:

    p     = clamp(r, low, high)
    theta = U'(rho t + 2p - r) / (rho + stiffness / C)
    r     = r + 1.7 * (p + rho (t - U theta) - r)

p is the dual variable. rho follows each cost's mean loss per row: nearly separable problems want a far smaller one
than noisy problems do. Beyond two classes each has its own margin, and these are projected to add up to zero.
Problems lie along the axes (costs, folds, margins); the last axis is rows or coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from sclearn_torch.classification.whitening import Block, Whitened
from sclearn_torch.runtime.reporting import tick, warn

RELAXATION = 1.7
_PACE = 2.0
_STALLED = 120
MAX_ITERATIONS = 3000
# The gap is relative to the objective, or to this share of the loss at f = 0 if that is larger. Without the
# floor, nearly separable problems would be polished long after any prediction has stopped changing.
OBJECTIVE_FLOOR = 0.1


class Loss(NamedTuple):
    """``target`` is (margins, n); ``low`` and ``high`` broadcast to (costs, folds, margins, n)."""

    target: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def hinge(cls, regret: Tensor) -> Loss:
        """From the cost of choosing each class, (classes, n), zero for the best: sum_k regret_k (1 + margin_k)_+.

        This is Fisher consistent, and with two classes the usual weighted hinge.
        """
        if len(regret) > 2:
            return cls(torch.full_like(regret, -1.0), -regret, torch.zeros_like(regret))
        return cls(torch.where(regret[:1] > 0, 1.0, -1.0).to(regret.dtype), -regret[1:], regret[:1])

    def masked(self, mask: Tensor) -> Loss:
        """One problem per row of ``mask`` (folds, n); a held-out row is a zero weight."""
        return Loss(self.target, self.low * mask[:, None], self.high * mask[:, None])

    def at(self, values: Tensor) -> Tensor:
        shortfall = self.target - values
        return torch.maximum(self.low * shortfall, self.high * shortfall)


class Solution(NamedTuple):
    """``theta`` is (costs, folds, margins, rank); ``objective`` and ``gap`` are (costs, folds)."""

    theta: Tensor
    objective: Tensor
    gap: Tensor
    iterations: int


class Solver:
    """Keeps its state between calls, so that each problem starts from the one before."""

    def __init__(self, basis: Whitened) -> None:
        self.basis = basis
        self.state: list[Tensor] = []
        # rho over the mean weight, shape (costs, 1, 1, 1) once a problem has been seen.
        self.pace: Tensor | None = None
        self._losses: list[Loss] = []
        self._guess: Tensor | None = None
        self._scaled_theta: Tensor | None = None

    def start_from(self, values: Tensor, pace: Tensor) -> None:
        """Begin the next problem at these function values, (margins, n), and at another solver's pace."""
        self.state, self._guess, self.pace = [], values, pace

    @torch.inference_mode()  # On small problems most of the time is per-operation bookkeeping, which this trims.
    def solve(self, loss: Loss, costs: Tensor, tolerance: float, penalty: Tensor | None = None) -> Solution:
        """``penalty`` bounds the basis's anchor rows, broadcasting to (costs, folds, margins, features)."""
        warm = bool(self.state) or self._guess is not None
        self.prepare(loss, costs, penalty)
        # On few rows a check of the gap costs as much as five iterations.
        iterations, stride = 0, 5 if self.basis.rows.total > 1000 else 10
        while True:
            theta, objective, gap = self.iterate(stride)
            iterations += stride
            pace = (_PACE * objective.mean(dim=1) / self._at_zero).clamp(0.02, 1.0).view(-1, 1, 1, 1)
            drift = (pace * self._mean_weight / self._rho).log().abs().max()
            worst, drift_size = torch.stack([gap.max(), drift]).tolist()  # The host's only wait for the device.
            if not worst > tolerance or iterations >= MAX_ITERATIONS:
                break
            if warm and iterations >= _STALLED and worst > 2 * tolerance:
                # Where the best function is nearly constant, inherited duals can be a far worse start than none.
                warm, self.state = False, []
                self.prepare(loss, costs, penalty)
            elif drift_size > 0.4 and iterations < 200:
                self._change_pace(pace)
            stride = 5 if worst < 1.5 * tolerance and iterations < 100 else max(10, iterations // 5)
            tick()
        if math.isnan(worst):
            raise FloatingPointError("The solver met values that are not finite. Look for extreme values in X and y.")
        if worst > tolerance:
            warn(
                f"The solver stopped after {MAX_ITERATIONS} iterations with an optimality gap above its tolerance "
                f"{tolerance:g}. The rule may fall short of the best; smaller costs converge sooner.",
                ConvergenceWarning,
            )
        return Solution(theta, objective, gap, iterations)

    def prepare(self, loss: Loss, costs: Tensor, penalty: Tensor | None = None) -> None:
        basis, n_margins = self.basis, len(loss.target)
        low, high = (bound.view((1,) * (4 - bound.ndim) + bound.shape) for bound in loss[1:])
        self._shape = (len(costs), low.shape[1], n_margins)
        totals = torch.stack([high.sum() - low.sum(), loss.at(loss.target.new_zeros(())).sum()])
        weight, self._at_zero = (basis.rows.group.sum(totals) / low.shape[1]).clamp(min=1e-30)
        mean_weight = weight / (basis.rows.total * n_margins)
        # sum_k margin_k^2 = |f|^2 * classes / (classes - 1), since simplex vertices form a tight frame.
        frame = 1.0 if n_margins == 1 else (n_margins - 1) / n_margins
        self._stiffness = (frame * basis.stiffness / costs[:, None])[:, None, None]
        previous = self._losses
        self._losses = [Loss(loss.target[:, rows], low[..., rows], high[..., rows]) for rows in basis.slices]
        if penalty is not None:
            self._losses.append(Loss(costs.new_zeros(n_margins, penalty.shape[-1]), -penalty, penalty))
        if self.pace is None:
            self.pace = torch.full_like(costs, 0.6).view(-1, 1, 1, 1)
        self._rho = self.pace * mean_weight
        if self.state:
            for state, old, new in zip(self.state, previous, self._losses, strict=True):
                state.mul_(mean_weight / self._mean_weight).addcmul_(new.target - old.target, self._rho)
        else:
            self.state = [self._first_state(number, part) for number, part in enumerate(self._losses)]
        self._mean_weight: Tensor = mean_weight
        self._guess = self._scaled_theta = None

    def active_anchors(self) -> Tensor:
        """For a single L1 problem, the features whose coefficient soft-thresholding leaves non-zero."""
        return (self.state[-1] != self._duals[-1])[0, 0].any(dim=0)

    def _first_state(self, number: int, loss: Loss) -> Tensor:
        state = self._rho * loss.target
        if self._guess is not None and number < len(self.basis.slices):
            state = state - self._rho * self._guess[:, self.basis.slices[number]]
            state = state + torch.where(state > 0, loss.high, loss.low)
        return state.expand(*self._shape, -1).clone()

    def _change_pace(self, pace: Tensor) -> None:
        rho = pace * self._mean_weight
        for state, dual in zip(self.state, self._duals, strict=True):
            state.sub_(dual).mul_(rho / self._rho).add_(dual)
        self.pace, self._rho, self._scaled_theta = pace, rho, None

    def _blocks(self) -> Iterator[tuple[Block, Loss, Tensor]]:
        every = iter(self.basis)
        for loss, state in zip(self._losses, self.state, strict=True):
            block = next(every, self.basis.anchor)
            assert block is not None
            yield block, loss, state

    def _update(self, reduced: Tensor) -> Tensor:
        """rho * theta, shape (problems, rank)."""
        theta = self.basis.rows.group.sum(reduced).mul_(self._shrink)
        if self._shape[2] > 1:
            by_class = theta.view(*self._shape, -1)
            by_class -= by_class.mean(dim=2, keepdim=True)
        return theta

    def _begin(self) -> Tensor:
        self._shrink = (self._rho / (self._rho + self._stiffness)).expand(*self._shape, -1).flatten(0, 2)
        self._duals, pulls, reduced = [], [], []
        for block, loss, state in self._blocks():
            self._duals.append(torch.clamp(state, loss.low, loss.high))
            pulls.append(block.reduce(loss.target))
            reduced.append(block.reduce(torch.lerp(state, self._duals[-1], 2.0).flatten(0, 2)))
        self._pull = (self._rho * torch.stack(pulls).sum(dim=0)).expand(*self._shape, -1).flatten(0, 2)
        return self._update(torch.stack(reduced).sum(dim=0) + self._pull)

    def iterate(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Run ``count`` iterations without reading anything back; return theta, the objective and the relative gap.

        Each pass over the rows ends one iteration and begins the next, so a block is read, or recomputed, once.
        """
        following = self._begin() if self._scaled_theta is None else self._scaled_theta
        for remaining in reversed(range(count)):
            scaled, reduced, measures = following, self._pull, []
            for (block, loss, state), dual in zip(self._blocks(), self._duals, strict=True):
                flat = block.expand(scaled)
                values = flat.view_as(state)
                lost = None if remaining else loss.at(values / self._rho).sum(dim=(2, 3))
                state.lerp_(dual.addcmul_(loss.target, self._rho).sub_(values), RELAXATION)
                torch.clamp(state, loss.low, loss.high, out=dual)
                torch.lerp(state, dual, 2.0, out=values)
                reduced = block.reduce(flat).add_(reduced)
                if lost is not None:
                    measures.append(self._measure(block, loss, dual, lost))
            following = self._update(reduced)
        self._scaled_theta, theta = following, scaled.view(*self._shape, -1) / self._rho
        return theta, *self._gap(theta, measures)

    def _measure(self, block: Block, loss: Loss, dual: Tensor, lost: Tensor) -> Tensor:
        """Per side (sign of the dual, or class): U'p, then t'p, then the problem's loss."""
        sides = dual if self._shape[2] > 1 else torch.cat([dual.clamp(min=0), dual.clamp(max=0)], dim=2)
        projected = block.reduce(sides.flatten(0, 2)).view(*sides.shape[:3], -1)
        aligned = sides @ loss.target.T if self._shape[2] == 1 else (sides * loss.target).sum(dim=3, keepdim=True)
        return torch.cat([projected, aligned, lost[:, :, None, None].expand_as(aligned)], dim=3)

    def _gap(self, theta: Tensor, measures: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The free intercept asks the sides of the dual to balance; scaling the heavier ones down makes it feasible."""
        n_data = len(self.basis.slices)
        data = self.basis.rows.group.sum(torch.stack(measures[:n_data]).sum(dim=0))
        mass = data[..., :1].abs()
        balanced, lost = data * (mass.amin(dim=2, keepdim=True) / mass.clamp(min=1e-30)), data[:, :, 0, -1]
        for anchors in measures[n_data:]:
            balanced, lost = balanced + anchors, lost + anchors[:, :, 0, -1]
        pull = balanced[..., 1:-2]
        pull = pull.sum(dim=2, keepdim=True) if self._shape[2] == 1 else pull - pull.mean(dim=2, keepdim=True)
        dual = balanced[..., -2].sum(dim=2) - (pull**2 / self._stiffness[..., 1:]).sum(dim=(2, 3)) / 2
        objective = lost + (self._stiffness * theta**2).sum(dim=(2, 3)) / 2
        return objective, (objective - dual) / torch.maximum(objective, OBJECTIVE_FLOOR * self._at_zero)
