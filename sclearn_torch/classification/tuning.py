"""Choose among candidate decision functions by cross-validated regret, and fit the choice.

References
----------
Breiman, Friedman, Olshen and Stone (1984). Classification and Regression Trees: the one-standard-error rule.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from sclearn_torch.classification.decision import winners
from sclearn_torch.classification.families import Family, Workspace
from sclearn_torch.classification.interface import Classifier, Trained, constant_rule, is_trivial, regrets
from sclearn_torch.classification.loss import Loss
from sclearn_torch.classification.validation import CrossValidation
from sclearn_torch.runtime.devices import host
from sclearn_torch.runtime.rows import Rows

# A rule that gains less than this many standard errors over the single-class rule is not worth its risk.
_DETECTABLE = 0.7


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


class HingeClassifier(Classifier):
    """``levels`` ranks each family's path by complexity; the single-class rule, if it is a candidate, ranks lowest."""

    def __init__(self, space: Workspace, families: list[Family], levels: list[list[int]], slack: float = 0.0) -> None:
        self.space, self.families, self.slack = space, families, slack
        self.candidates: list[tuple[Family, int] | None] = [
            (family, j) for family in families for j in range(len(family.path))
        ]
        self.levels = [level for path in levels for level in path]
        if space.tuning.simpler_rules:
            self.candidates.append(None)
            self.levels.append(min(self.levels) - 1)
        self.chosen: int | None = None
        self._validation: CrossValidation | None = None

    def state_dict(self) -> dict[str, Any]:
        validation = self._validation and self._validation.state_dict()
        return {"chosen": self.chosen, "validation": validation, "fits": [f.state_dict() for f in self.families]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.chosen = state["chosen"]
        if state["validation"] is not None:
            self._validation = CrossValidation(self.families)
            self._validation.load_state_dict(state["validation"])
        for family, own in zip(self.families, state["fits"], strict=True):
            family.load_state_dict(own)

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
        self._validation = self._validation or CrossValidation(self.families)
        margins, spent = self._validation(loss, mean_weight)
        choices = [winners(margins)]
        if space.tuning.simpler_rules:
            choices.append(rows.group.sum(regret.sum(dim=1)).argmin().expand(1, regret.shape[1]))
        picks = torch.cat(choices)
        losses = regret.gather(0, picks)
        chosen = simplest_adequate(losses, self.levels, rows, self.slack)
        if space.tuning.simpler_rules:
            gain = float(rows.group.sum((losses[-1] - losses[chosen]).sum()))
            pair = picks[[chosen, -1]].T
            measured = noise.float().to(pair.device)[space.sample].gather(1, pair).diff(dim=1)[:, 0] * rows.weight
            # On the scale of the tuning rows' total, the standard error that all rows together would give.
            error = math.sqrt(float(rows.group.sum(measured.square().sum())) * rows.total / space.rows.total)
            chosen = chosen if gain > _DETECTABLE * error else len(picks) - 1
        return chosen, spent
