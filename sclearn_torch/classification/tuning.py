"""Choose among candidate decision functions by cross-validated regret, and fit the choice.

References
----------
Breiman, Friedman, Olshen and Stone (1984). Classification and Regression Trees: the one-standard-error rule.
"""

from __future__ import annotations

import math
from typing import Protocol

import torch
from torch import Tensor

from sclearn_torch.classification.decision import Decision, margins_of, winners
from sclearn_torch.classification.families import Family, Trained, Workspace
from sclearn_torch.classification.loss import Loss
from sclearn_torch.classification.validation import CrossValidation
from sclearn_torch.runtime.devices import host
from sclearn_torch.runtime.rows import Rows

# A rule that gains less than this many standard errors over the single-class rule is not worth its risk.
_DETECTABLE = 0.7
# A mean regret below this is rounding error.
_ROUNDING = 1e-12


class Classifier(Protocol):
    def train(self, rewards: Tensor, noise: Tensor, retune: bool) -> Trained:
        """Maximise the total of ``rewards`` (n, classes) at the chosen classes, starting from the last call.

        ``noise`` is the sampling noise of a direct measurement of the rewards, which they themselves may hide.
        """


def regrets(rewards: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """The weighted cost of each class against a row's best, (classes, n) in float32, and each class's mean."""
    by_class = rewards.T.contiguous()
    regret = (by_class.amax(dim=0) - by_class).float().to(rows.weight.device) * rows.weight
    return regret, rows.group.sum(regret.sum(dim=1)) / rows.total


def constant_rule(mean_regret: Tensor, x: Tensor) -> Trained:
    decision = Decision.constant(int(mean_regret.argmin()), len(mean_regret), x)
    return Trained(decision, margins_of(decision, x), {"rule": "single arm", "iterations": 0, "gap": 0.0})


def is_trivial(mean_regret: Tensor) -> bool:
    """One class is best for every row, or nothing is at stake."""
    return float(mean_regret.min()) <= _ROUNDING


def simplest_adequate(losses: Tensor, levels: list[int], rows: Rows, slack: float) -> int:
    """From held-out losses (candidates, n): the best candidate of the lowest level that the data cannot tell from
    the best of all, that is, within one standard error of their paired difference or ``slack`` times the best's own."""
    total = host(rows.group.sum(losses.sum(dim=1)))
    best = int(total.argmin())
    if len(set(levels)) == 1:
        return best
    squares = host(rows.group.sum(torch.cat([losses - losses[best], losses[best][None]]).square().sum(dim=1)))
    excess = total - total[best]
    error = (squares[:-1] - excess**2 / rows.total).clamp(min=0).sqrt()
    adequate = (excess <= error.clamp(min=slack * float(squares[-1].sqrt()))).tolist()
    return min((j for j in range(len(levels)) if adequate[j]), key=lambda j: (levels[j], float(total[j])))


class HingeClassifier:
    """``levels`` ranks each family's path by complexity; with ``fall_back`` the single-class rule ranks lowest."""

    def __init__(
        self, space: Workspace, families: list[Family], levels: list[list[int]], *, fall_back: bool, slack: float = 0.0
    ) -> None:
        self.space, self.families, self.fall_back, self.slack = space, families, fall_back, slack
        self.candidates: list[tuple[Family, int] | None] = [
            (family, j) for family in families for j in range(len(family.path))
        ]
        self.levels = [level for path in levels for level in path]
        if fall_back:
            self.candidates.append(None)
            self.levels.append(min(self.levels) - 1)
        self.chosen: int | None = None
        self._validation: CrossValidation | None = None

    def train(self, rewards: Tensor, noise: Tensor, retune: bool) -> Trained:
        regret, mean_regret = regrets(rewards, self.space.rows)
        if is_trivial(mean_regret):
            self.chosen = None if retune else self.chosen
            return constant_rule(mean_regret, self.space.x)
        mean_weight, spent = mean_regret.sum() / (len(regret) - 1), 0
        if retune or self.chosen is None:
            self.chosen, spent = self._tune(regret[:, self.space.sample], noise, mean_weight)
        candidate = self.candidates[self.chosen]
        for family in self.families:
            if candidate is None or family is not candidate[0]:
                family.release()
        if candidate is None:
            trained = constant_rule(mean_regret, self.space.x)
        else:
            tuned = self._validation.start(*candidate) if spent and self._validation is not None else None
            trained = candidate[0].fit(Loss.hinge(regret, self.space.rows), mean_weight, candidate[1], tuned)
        trained.report["tuning_iterations"] = spent
        return trained

    def _tune(self, regret: Tensor, noise: Tensor, mean_weight: Tensor) -> tuple[int, int]:
        space, rows = self.space, self.space.tuning_rows
        loss = Loss.hinge(regret, rows)
        self._validation = self._validation or CrossValidation(self.families, loss.low.shape[1])
        margins, spent = self._validation(loss, mean_weight)
        choices = [winners(margins)]
        if self.fall_back:
            choices.append(rows.group.sum(regret.sum(dim=1)).argmin().expand(1, regret.shape[1]))
        picks = torch.cat(choices)
        losses = regret.gather(0, picks)
        chosen = simplest_adequate(losses, self.levels, rows, self.slack)
        if self.fall_back:
            gain = float(rows.group.sum((losses[-1] - losses[chosen]).sum()))
            pair = picks[[chosen, -1]].T
            measured = noise.float().to(pair.device)[space.sample].gather(1, pair).diff(dim=1)[:, 0] * rows.weight
            # On the scale of the tuning rows' total, the standard error that all rows together would give.
            error = math.sqrt(float(rows.group.sum(measured.square().sum())) * rows.total / space.rows.total)
            chosen = chosen if gain > _DETECTABLE * error else len(picks) - 1
        return chosen, spent
