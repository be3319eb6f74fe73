"""One bisection step as a Lightning module."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
from torch import nn

from sclearn_torch.classification.decision import soft_shares, winners
from sclearn_torch.classification.shrinkage import Shrinkage
from sclearn_torch.classification.tuning import Classifier
from sclearn_torch.scores.scorer import Scorer, Values


@dataclass
class StageState:
    """What a step hands to its successor for one stage. The classifier holds the solvers' warm starts."""

    classifier: Classifier
    shrinkage: Shrinkage | None
    alpha: float = 1.0


@dataclass(frozen=True)
class Goal:
    """``sign`` is +1 to raise the quantile and -1 to lower it; ``soft`` picks the paper's soft estimate of S."""

    sign: float
    soft: bool


class BisectionStep(pl.LightningModule):
    """Trains every stage's decision function at one threshold, and estimates the survival that they attain.

    A batch is a stage's number, last stage first. After the epoch ``survival`` holds the estimate, and ``decisions``
    and ``reports`` one entry per stage.
    """

    def __init__(self, scorer: Scorer, states: list[StageState], goal: Goal, threshold: float, retune: bool) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.scorer, self.states, self.goal, self.threshold, self.retune = scorer, states, goal, threshold, retune
        self.decisions = nn.ModuleList(nn.Identity() for _ in states)
        self.reports: list[dict[str, Any]] = [{} for _ in states]
        self.survival = math.nan
        self._values: Values | None = None

    def train_dataloader(self) -> list[int]:
        return list(reversed(range(len(self.states))))

    def training_step(self, t: int) -> None:
        state, stage = self.states[t], self.scorer.cohort.stages[t]
        after = self._values or self.scorer.final(self.threshold)
        scores = self.scorer.scores(t, after, retune=self.retune)
        if state.shrinkage is not None and self.retune:
            state.alpha = state.shrinkage(scores.residual)
        rewards = scores.model.add(scores.residual, alpha=state.alpha).mul_(self.goal.sign)
        self.decisions[t], margins, report = state.classifier.train(rewards, scores.residual, self.retune)
        self.reports[t] = {**report, "shrinkage": state.alpha}

        margins = margins.to(rewards.device)
        shares = soft_shares(margins.double(), 0.2 / math.log(stage.rows.total)) if self.goal.soft else winners(margins)
        self._values = self.scorer.step_back(t, after, scores, shares, state.alpha)
        if t == 0:
            self.survival = float(self.scorer.cohort.rows.mean(self._values.honest))
            self._values = None

    def configure_optimizers(self) -> Any:
        """The classifiers bring their own solvers."""
        return []

    def _apply(self, fn: Any, recurse: bool = True) -> BisectionStep:
        # Lightning moves a module to the device before every fit and back after it. Here each tensor is already
        # where it belongs, and the float64 ones must never reach MPS.
        return self
