"""Solve batches of penalised hinge problems to a duality gap, each batch starting from the one before."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from sclearn_torch.classification.loss import Loss
from sclearn_torch.classification.splitting import Splitting, Start
from sclearn_torch.classification.stacking import Stacked
from sclearn_torch.classification.whitening import Whitened
from sclearn_torch.runtime.reporting import tick, warn

MAX_ITERATIONS = 3000
# The pace is the step size over the mean weight: its first value, and its range.
_FIRST_PACE = 0.6
_PACES = (0.01, 1.0)
# Up to this rank a Gram matrix costs about one iteration.
_CHEAP_RANK = 64
# A solve is slow after this many iterations, and its problem noisy if it wants a pace above the next.
_SLOW = 50
_NOISY_PACE = 0.5
# The mean change in the rows' pull, in mean weights, up to which a warm start usually needs only five iterations.
_NEAR = 0.25


class Solution(NamedTuple):
    """``theta`` is (costs, folds, margins, rank); ``objective`` and ``gap`` are (costs, folds).

    Under an L1 penalty ``active``, (costs, folds, features), marks the coefficients that are not zero.
    """

    theta: Tensor
    objective: Tensor
    gap: Tensor
    iterations: int
    active: Tensor | None


class Solver:
    """Minimises |h|^2 / (2 cost) + loss over the basis's functions, with a free intercept.

    The step size follows each cost's mean loss per row: nearly separable problems want a far smaller one than noisy
    problems do. Noisy ones also want it to follow each row's weight, or a few heavy rows hold everything up. That is
    done from the start if the problems are known to be ``noisy`` and it is cheap, and else once one proves slow.
    """

    def __init__(self, basis: Whitened | Stacked, *, noisy: bool = True) -> None:
        self.basis, self.noisy = basis, noisy
        self.start: Start | None = None
        self._leaning: Tensor | None = None

    @torch.inference_mode()  # On small problems most of the time is per-operation bookkeeping, which this trims.
    def solve(self, loss: Loss, costs: Tensor, tolerance: float, penalty: Tensor | None = None) -> Solution:
        """``penalty`` bounds the basis's anchor rows, broadcasting to (costs, folds, margins, features)."""
        basis, n_margins, agreed = self.basis, loss.low.shape[1], loss.rows.group.agreed
        stiffness = (basis.stiffness[..., None, :] / costs.view(*basis.stiffness.shape[:-1], -1, 1)).flatten(0, -2)
        if n_margins > 1:  # Simplex vertices form a tight frame: sum_k margin_k^2 = |f|^2 * classes / (classes - 1).
            stiffness *= (n_margins - 1) / n_margins
        pace = torch.full_like(costs, _FIRST_PACE).view(-1, 1, 1) if self.start is None else self.start.pace
        evened = self.noisy and basis.rank <= _CHEAP_RANK
        splitting, self.start = Splitting(basis, loss, stiffness, penalty, pace, self.start, evened=evened), None
        iterations, stride = 0, self._first_stride(loss)
        while True:
            theta, objective, gap = splitting.iterate(stride)
            iterations += stride
            worst = float(agreed(gap.max()))  # The host waits for the device only between runs of iterations.
            if not worst > tolerance or iterations >= MAX_ITERATIONS:
                break
            wanted = agreed(2 * objective.mean(dim=1) / loss.at_zero).clamp(*_PACES).view(-1, 1, 1)
            if not evened and iterations >= _SLOW and worst > 2 * tolerance and float(wanted.max()) > _NOISY_PACE:
                evened, start = True, Start(theta, splitting.duals(), pace)
                splitting = Splitting(basis, loss, stiffness, penalty, pace, start, evened=True)
            elif iterations < 200 and float((wanted / pace).log().abs().max()) > 0.4:
                splitting.change_pace(pace := wanted)
            stride = 5 if worst < 2 * tolerance and iterations < 100 else max(10, iterations // 5)
            tick()
        if math.isnan(worst):
            raise FloatingPointError("The solver met values that are not finite. Look for extreme values in X and y.")
        if worst > tolerance:
            warn(
                f"The solver stopped after {MAX_ITERATIONS} iterations with an optimality gap above its tolerance "
                f"{tolerance:g}. The rule may fall short of the best; smaller costs converge sooner.",
                ConvergenceWarning,
            )
        active = None if penalty is None else splitting.active_anchors()
        self.start = Start(theta, splitting.duals(), pace)
        return Solution(theta, objective, gap, iterations, active)

    def _first_stride(self, loss: Loss) -> int:
        """On few rows a check of the gap costs about five iterations, so it waits unless the loss has barely moved."""
        if loss.rows.total > 5000:
            return 5
        before, self._leaning = self._leaning, loss.leaning
        near = before is not None and float(loss.rows.mean((loss.leaning - before).abs().mean(dim=0))) < _NEAR
        return 5 if near else 10
