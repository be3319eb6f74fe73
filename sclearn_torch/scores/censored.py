"""The exceedance of a right-censored time, unbiased when the event model or the censoring model is right.

References
----------
Robins and Rotnitzky (1992). Recovery of information and adjustment for dependent censoring using surrogate markers.
In AIDS Epidemiology, 297-331.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sclearn_torch.data.cohort import Stage
from sclearn_torch.data.outcomes import Outcome
from sclearn_torch.nuisance.choice import fit_time
from sclearn_torch.nuisance.model import FittedLaw
from sclearn_torch.runtime.devices import by_blocks, host, running_total, weighted_counts
from sclearn_torch.runtime.messages import Message, Setting
from sclearn_torch.runtime.reporting import warn
from sclearn_torch.scores.outcomes import Exceedance
from sclearn_torch.support.experience import SupportWarning

# Floor on the survival functions that are divided by, as in the authors' code.
FLOOR = 0.05
# A threshold is within follow-up while this share of every arm would still be uncensored.
_FOLLOWED = 0.1
# Cells of the grid for the integral, and of the finer one for the end of follow-up.
_GRID = 48
_FOLLOW_UP_GRID = 512
# With fewer censored times there is nothing to model.
_MIN_CENSORED = 3
# With fewer for each arm, censoring is taken to depend on the arm alone. Covariates would give some a wild weight.
_CENSORED_PER_ARM = 10
# Up to this many rows the integrals are kept between thresholds.
_TABULATED_ROWS = 100_000
# The share of patients at the floor that is worth a warning.
_THIN = 0.05
# When this share of all patients leave at one time, that is a fixed end of follow-up.
_CLIFF = 0.02


class Censored(Exceedance):
    """J(q) = I(T > q) / K(q) + g(q) * integral of dM(u) / (g(u) K(u)) from 0 to q.

    The integral is a jump where the patient was censored, less the integral of d(1 / K) / g while at risk. The
    latter is summed on a fixed grid, so the cost is linear in n. On tied times the sum is exact, and an event
    precedes a censoring at the same time.
    """

    model: FittedLaw

    def __init__(self, stage: Stage, outcome: Outcome, event_model: Any, censoring_model: Any) -> None:
        assert outcome.event is not None
        time = outcome.y
        event = outcome.event
        rows = stage.rows
        ties = None if outcome.support is None else outcome.support.values
        levels = np.linspace(0, 1, _GRID + 1)
        grid = time.new_tensor([0.0, *(ties or np.unique(rows.group.quantiles(outcome.ordered, levels)))])
        ceiling = _follow_up(stage, outcome, ties)
        # Censoring past the ceiling is never used, and a fixed end of follow-up would only distort its model.
        lost = ~event & (time <= ceiling) & (rows.weight > 0)
        before = time if ties is None else grid[torch.bucketize(time, grid) - 1]
        middle = (before + time) / 2
        # Hazards that cross can reverse the advice. In a censoring model they would only refine a weight.
        ends = torch.where(event, middle, time)
        super().__init__(time, fit_time(stage, ends, event, ties, event_model, "outcome_model", may_cross=True))
        self.ceiling = ceiling
        self.grid = grid
        self.tied = ties is not None
        self.arm = stage.arm
        self.lost = lost
        self.at_risk_until = torch.where(event, before, time)
        self.censoring = None
        (n_lost,) = rows.group.add(int(lost.sum()))
        if censoring_model == "auto" and n_lost < _CENSORED_PER_ARM * stage.n_arms:
            censoring_model = "constant"
        if n_lost >= _MIN_CENSORED:
            ends = torch.where(lost, middle, self.at_risk_until).clamp(max=ceiling)
            self.censoring = fit_time(stage, ends, lost, ties, censoring_model, "censoring_model", may_cross=False)
        self._own = self.model.own(stage.arm), None if self.censoring is None else self.censoring.own(stage.arm)
        self._table = self._integrals(slice(None), len(grid)) if len(time) <= _TABULATED_ROWS else None

    def _event_free(self, block: slice, time: Tensor) -> Tensor:
        """g under the patient's own arm, for times shaped (1, k) or (rows, k)."""
        eta = self._own[0][block, None]
        return self.model.law.survival(eta, self.model.shared, time, self.arm[block, None]).clamp(min=FLOOR)

    def _inverse_followed(self, block: slice, time: Tensor) -> Tensor:
        """1 / K, likewise."""
        if self.censoring is None or self._own[1] is None:
            return torch.ones_like(self.y[block, None] + time)
        law = self.censoring.law
        eta = self._own[1][block, None]
        return 1 / law.survival(eta, self.censoring.shared, time, self.arm[block, None]).clamp(min=FLOOR)

    def _integrals(self, block: slice, n_points: int) -> Tensor:
        """The integral of d(1 / K) / g up to each of the first grid points."""
        grid = self.grid[None, :n_points]
        inside = grid[:, 1:] if self.tied else (grid[:, 1:] + grid[:, :-1]) / 2
        pieces = self._inverse_followed(block, grid).diff(dim=1) / self._event_free(block, inside)
        return torch.nn.functional.pad(running_total(pieces, 1), (1, 0))

    def forward(self, threshold: float) -> tuple[Tensor, Tensor]:
        q = self.y.new_tensor([[max(threshold, 0.0)]])
        n_points = max(int((self.grid <= q[0]).sum()), 2)

        def of_block(block: slice) -> Tensor:
            end = torch.minimum(self.at_risk_until[block, None], q)
            cell = torch.bucketize(end, self.grid, right=True) - 1
            table = self._integrals(block, n_points) if self._table is None else self._table[block]
            start = self.grid[cell]
            inverse = self._inverse_followed(block, end)
            last = (inverse - self._inverse_followed(block, start)) / self._event_free(block, (start + end) / 2)
            jump = (self.lost[block, None] & (self.y[block, None] <= q)) * inverse / self._event_free(block, end)
            correction = self._event_free(block, q) * (jump - table.gather(1, cell) - last)
            return ((self.y[block, None] > q) * inverse + correction)[:, 0]

        return by_blocks(of_block, self.y, n_points), self.model(threshold)

    def warn_if_thin(self, threshold: float, stage: Stage) -> None:
        floored = self._inverse_followed(slice(None), self.y.new_tensor([[threshold]])) >= 1 / FLOOR
        (count,) = stage.rows.group.add(int(floored.sum()))
        if count > _THIN * stage.rows.total:
            warn(
                f"{count:.0f} of {stage.rows.total} patients had under a {FLOOR:.0%} chance of being followed to "
                "the quantile. For them the result rests on the event-time model; a lower tau relies on it less.",
                category=SupportWarning,
            )


def too_short(tau: float, ceiling: float, survival: float, n_rows: int) -> Message:
    """The message for a quantile beyond follow-up, given the ``survival`` at its end.

    The tau that it names leaves a standard error to spare, since a fit at that level is tuned afresh.
    """
    reached = min(max(1 - survival, 0.0), tau)
    largest = math.floor(100 * (reached - math.sqrt(reached * (1 - reached) / n_rows))) / 100
    remedy = f"The largest tau that can be estimated is {largest:g}." if largest > 0 else "No tau can be estimated."
    return Message(
        "Follow-up is too short for ",
        Setting("tau", tau),
        f": by time {ceiling:.6g}, the last at which every arm is still followed, only about {reached:.0%} would have "
        f"had the event. {remedy}",
    )


def _follow_up(stage: Stage, outcome: Outcome, ties: list[float] | None) -> float:
    """The last time up to which every arm's reverse Kaplan-Meier curve stays above ``_FOLLOWED``."""
    assert outcome.event is not None
    group = stage.rows.group
    points = (
        np.array(ties) if ties else np.unique(group.quantiles(outcome.ordered, np.linspace(0, 1, _FOLLOW_UP_GRID + 1)))
    )
    cell = stage.arm * len(points) + torch.bucketize(outcome.y, outcome.y.new_tensor(points))
    size = stage.n_arms * len(points)
    left, lost = (
        host(group.sum(weighted_counts(cell, weight, size))).view(stage.n_arms, -1).numpy()
        for weight in (stage.rows.weight, stage.rows.weight * ~outcome.event)
    )
    at_risk = left[:, ::-1].cumsum(axis=1)[:, ::-1] - left + lost
    followed = np.cumprod(1 - lost / np.maximum(at_risk, 1e-12), axis=1).min(axis=0)
    n_usable = int((followed >= _FOLLOWED).sum())
    if n_usable == len(points):
        return float(points[-1])
    # With a fixed end of follow-up everything short of that end is known.
    cliff = not ties and left[:, n_usable].sum() > _CLIFF * left.sum()
    return float(np.nextafter(points[n_usable], 0) if cliff else points[max(n_usable - 1, 0)])
