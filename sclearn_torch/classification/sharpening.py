"""Classifiers that go further where tuning on a sample leaves much of the gain: choices sharpen as rows grow."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from sclearn_torch.classification.decision import margins_of, winners
from sclearn_torch.classification.interface import Classifier, Trained, constant_rule, is_trivial, regrets
from sclearn_torch.classification.learned import LEARNING_RATE, Descent, Waves
from sclearn_torch.classification.tuning import HingeClassifier, is_detectable, simplest_adequate

# A rule that leaves no more than this share of the best single class's regret is not worth improving on.
_GOOD_ENOUGH = 0.03
# One fold of so many judges a learned rule, or about this many rows if that is fewer; see Rows.sample.
_HELD_OUT_FOLDS, _HELD_OUT_ROWS = 5, (50_000, 200)
# Rewards that leave this share are noisy, or beyond the candidates, and more rows may change the choice.
_UNDECIDED = 0.3


class WithLearnedFrequencies(Classifier):
    """The ``fixed`` candidates first; then learned frequencies on each of ``views`` of the columns, while needed."""

    def __init__(self, fixed: HingeClassifier, views: list[list[int]]) -> None:
        self.fixed, self.x, self.rows = fixed, fixed.space.x, fixed.space.rows
        self._waves = [Waves(columns, fixed.space.n_margins, self.rows.seed, self.x) for columns in views]
        self.learnable: nn.Module = nn.ModuleList(self._waves)
        self.optimiser: torch.optim.Adam = torch.optim.Adam(self.learnable.parameters(), LEARNING_RATE, fused=True)
        # The view in use, if any, and the calls so far, which seed the batches.
        self.view: int | None = None
        self.calls = 0

    def state_dict(self) -> dict[str, Any]:
        learned = {"waves": dict(self.learnable.state_dict()), "optimiser": self.optimiser.state_dict()}
        return {"fixed": self.fixed.state_dict(), "view": self.view, "calls": self.calls, **copy.deepcopy(learned)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.fixed.load_state_dict(state["fixed"])
        self.learnable.load_state_dict(state["waves"])
        self.optimiser.load_state_dict(state["optimiser"])
        self.view, self.calls = state["view"], state["calls"]

    def train(self, rewards: Tensor, noise: Tensor, retune: bool) -> Trained:
        regret, mean_regret = regrets(rewards, self.rows)
        if is_trivial(mean_regret):
            self.fixed.chosen = None if retune else self.fixed.chosen
            return constant_rule(mean_regret, self.x)
        self.calls += 1
        spent = self._choose(regret, mean_regret, noise) if retune or self.fixed.chosen is None else 0
        if self.view is None:
            return self.fixed.fit(regret, mean_regret)
        descent = self._descent(self.view, regret)
        descent.settle()
        decision = descent.waves.decision()
        report = {"rule": "learned frequencies", "iterations": descent.steps, "tuning_iterations": spent}
        return Trained(decision, margins_of(decision, self.x), report)

    def _descent(self, view: int, regret: Tensor) -> Descent:
        return Descent(self._waves[view], self.optimiser, self.x, regret, self.rows, self.rows.seed + 2 * self.calls)

    def _choose(self, regret: Tensor, mean_regret: Tensor, noise: Tensor) -> int:
        """Set ``view``, and return the steps of descent that it took."""
        self.view, spent = None, 0
        if self.fixed.tune(regret, mean_regret, noise) <= _GOOD_ENOUGH:
            return spent
        held = torch.zeros_like(self.rows.weight, dtype=torch.bool)
        held[self.rows.sample(*_HELD_OUT_ROWS)] = True
        index = (held & (self.rows.folds(_HELD_OUT_FOLDS, salt=3) == 0)).nonzero()[:, 0]
        rows, x, own = self.rows.take(index), self.x[index], regret[:, index]
        single = mean_regret.argmin().expand(len(index))
        picks = [single, winners(margins_of(self.fixed.draft(regret, mean_regret), x))]
        # A rule that everyone's best class cannot make detectable is not worth learning.
        if not is_detectable(torch.stack([own.argmin(dim=0), single]), own, noise, index, self.rows):
            return spent
        for view in range(len(self._waves)):
            descent = self._descent(view, regret)
            if descent.explore(index) > _UNDECIDED and descent.reseed(index):
                descent.explore(index)
            picks.append(winners(margins_of(descent.waves.decision(), x)))
            losses, spent = own.gather(0, torch.stack(picks)), spent + descent.steps
            totals = rows.group.sum(losses.sum(dim=1))
            if float(totals[-1]) <= _UNDECIDED * float(totals[0]):
                break
        best = simplest_adequate(losses, list(range(len(picks))), rows, 0.0)
        if best > 1 and is_detectable(torch.stack([picks[best], single]), own, noise, index, self.rows):
            self.view = best - 2
        return spent


class WithMoreRows(Classifier):
    """For candidates that the user has fixed: ``make_larger`` gives the same ones, tuned on a far larger sample."""

    def __init__(self, first: HingeClassifier, make_larger: Callable[[], HingeClassifier]) -> None:
        self.current, self._make_larger, self.enlarged = first, make_larger, False

    def state_dict(self) -> dict[str, Any]:
        return {"enlarged": self.enlarged, "current": self.current.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["enlarged"]:
            self.current, self.enlarged = self._make_larger(), True
        self.current.load_state_dict(state["current"])

    def train(self, rewards: Tensor, noise: Tensor, retune: bool) -> Trained:
        if not self.enlarged and (retune or self.current.chosen is None):
            regret, mean_regret = regrets(rewards, self.current.space.rows)
            if not is_trivial(mean_regret):
                if self.current.tune(regret, mean_regret, noise) <= _UNDECIDED:
                    return self.current.fit(regret, mean_regret)
                self.current, self.enlarged = self._make_larger(), True
        return self.current.train(rewards, noise, retune)
