"""The best quantile among rules whose mean cost is within a budget.

At each threshold the arms are charged a price per unit of cost, the least at which the rule keeps to the budget. The
best S still falls as the threshold rises, so the bisection stands.

References
----------
Luedtke and van der Laan (2016). Optimal individualized treatments in resource-limited settings. International
Journal of Biostatistics 12, 283-303.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor, nn

from sclearn_torch.classification.decision import Decision, margins_of, winners
from sclearn_torch.runtime.reporting import warn
from sclearn_torch.runtime.rows import Rows
from sclearn_torch.scores.scorer import Scorer, Values, chosen
from sclearn_torch.scores.ties import break_ties
from sclearn_torch.search.problem import Found, Solved
from sclearn_torch.search.quantile import BestQuantile
from sclearn_torch.search.successive import Search

# Prices tried at one threshold, unless spending comes within this share of the budget or the price is pinned as well.
_MOST_PRICES, _CLOSE = 8, 0.04
_HALVINGS = 24
# The intercept makes up the rest: by at most this many margins towards more spending, and clear of any tied rows.
_MOST_LOOSENING, _CLEARANCE = 0.5, 1e-3
# A binding budget of which this share is left is worth a warning.
_UNSPENT = 0.25
_GUIDE_ROWS = (50_000, 50)


class _Attempt(NamedTuple):
    solved: Solved
    price: float
    cost: float


@dataclass(frozen=True, kw_only=True)
class WithinBudget(BestQuantile):
    """``costs`` are per arm, of a single stage. The cheapest is within ``budget``, and the dearest is not."""

    costs: list[float]
    budget: float

    def solve(self, search: Search) -> Found:
        found = super().solve(search)
        report = found.solved.reports[0]
        if report["price"] > 0 and self.budget - report["spent"] > _UNSPENT * self._room:
            warn(
                f"The rule spends {report['spent']:.3g} of budget={self.budget:g}, because it cannot tell the next "
                "patients apart and they are too many to treat. A lottery among them would use the rest."
            )
        return found

    def modelled_arms(self, scorer: Scorer, model: Tensor) -> Tensor:
        rewards = self.sign * model
        price = self._guide(rewards, scorer.cohort.rows)(self.budget)
        return (rewards - price * rewards.new_tensor(self.costs)).argmax(dim=1)

    def train(self, search: Search, threshold: float, retune: bool) -> Solved:
        """Move the price until the rule nearly spends the budget: a margin is no ranking, to be cut anywhere."""
        scorer, problem = search.scorer, self.problem(search, threshold)
        final = problem.final()
        rewards = self.sign * scorer.scores(0, final).model
        if problem.breaks_ties:
            rewards = break_ties(rewards, self.sign * scorer.scores(0, scorer.overall).model, 0.0)[0]
        guide = self._guide(rewards, scorer.cohort.rows)
        low, high, aim, price = 0.0, math.inf, self.budget, guide(self.budget)
        attempts: list[_Attempt] = []
        while len(attempts) < _MOST_PRICES:
            charged = problem._replace(
                final=lambda: final,
                place={**problem.place, "price": price},
                charges=price * rewards.new_tensor(self.costs),
                cautious=not (price or attempts),
            )
            solved = search.step(
                charged, attempts[-1].solved.reports[0]["rule"] == "single arm" if attempts else retune
            )
            attempts.append(_Attempt(solved, price, self._cost(search, solved.decisions[0])))
            excess = attempts[-1].cost - self.budget
            near = abs(excess) <= _CLOSE * self._room and (excess <= 0 or search.rules.module is None)
            if near or (excess <= 0 and not price) or search.halted:
                break
            if not charged.cautious:
                low, high = (price, high) if excess > 0 else (low, price)
                if low >= (1 - _CLOSE / 2) * high:
                    break
                aim -= excess
                price = _within(guide(aim), low, high, self._least_price(rewards, scorer.cohort.rows))
        solved, price, cost = self._affordable(search, attempts, final)
        report = {**solved.reports[0], "price": price, "spent": cost}
        return Solved(search.value(final, search.arms(solved)), solved.decisions, [report])

    @property
    def _room(self) -> float:
        return self.budget - min(self.costs)

    @property
    def _least_gap(self) -> float:
        return min(cost - min(self.costs) for cost in self.costs if cost > min(self.costs))

    def _least_price(self, rewards: Tensor, rows: Rows) -> float:
        """A price to double from, where the outcome model gives no lead: a small share of what is at stake."""
        stake = float(rows.mean(rewards.amax(dim=1) - rewards.amin(dim=1)))
        return max(stake, rows.total**-0.5) * _UNSPENT / self._least_gap

    def _spending(self, arms: Tensor, rows: Rows) -> float:
        return float(rows.mean(rows.weight.new_tensor(self.costs)[arms.to(rows.weight.device)]))

    def _cost(self, search: Search, decision: nn.Module) -> float:
        return self._spending(winners(margins_of(decision, search.inputs[0][0])), search.scorer.cohort.rows)

    def _guide(self, rewards: Tensor, rows: Rows) -> Callable[[float], float]:
        """From a budget to the least price at which the best arms under ``rewards`` would keep to it."""
        sample = rows.sample(*_GUIDE_ROWS)
        rewards, rows, costs = rewards[sample], rows.take(sample), rewards.new_tensor(self.costs)

        def price_for(budget: float) -> float:
            # Rewards are chances, so twice the cheapest gap in cost prices every dearer arm out.
            return _least(
                lambda p: self._spending((rewards - p * costs).argmax(dim=1), rows) <= budget, 0, 2 / self._least_gap
            )

        return price_for

    def _affordable(self, search: Search, attempts: list[_Attempt], final: Values) -> _Attempt:
        """The best rule within the budget, once the nearest on either side are adjusted to it; or the cheapest arm."""
        last, rows = attempts[-1], search.scorer.cohort.rows
        if last.cost <= self.budget and not last.price:
            return last
        scores = search.scorer.scores(0, final)
        rewards = self.sign * scores.model.add(scores.residual, alpha=last.solved.reports[0]["shrinkage"])
        for over in (True, False):
            side = [attempt for attempt in attempts if (attempt.cost > self.budget) == over]
            if nearest := min(side, key=lambda attempt: abs(attempt.cost - self.budget), default=None):
                decision = nearest.solved.decisions[0]
                adjusted = search.classifier(0).spending(decision, rewards, self.costs, self.budget)
                if (adjusted := adjusted or self._shifted(search, decision)) is not None:
                    solved = nearest.solved._replace(decisions=[adjusted])
                    attempts = [*attempts, _Attempt(solved, nearest.price, self._cost(search, adjusted))]

        def reward(attempt: _Attempt) -> float:
            return float(rows.mean(chosen(rewards, search.arms(attempt.solved)[0])))

        cheapest = Decision.constant(self.costs.index(min(self.costs)), len(self.costs), search.inputs[0][0])
        fallback = Solved(math.nan, [cheapest], [{**last.solved.reports[0], "rule": "single arm"}])
        within = [attempt for attempt in attempts if attempt.cost <= self.budget]
        return max(within, key=reward, default=_Attempt(fallback, last.price, min(self.costs)))

    def _shifted(self, search: Search, decision: nn.Module) -> Decision | None:
        """With the intercept at which it just keeps to the budget, if it has slopes and an intercept."""
        if not isinstance(decision, Decision) or not decision.features.width:
            return None
        margins, rows = margins_of(decision, search.inputs[0][0]), search.scorer.cohort.rows
        costs = margins.new_tensor(self.costs)
        direction = ((costs - costs.mean()) / self._least_gap * 2)[-margins.shape[1] :]
        reach = max(rows.group.gather(float(margins.abs().max()))) + 1
        shift = _least(
            lambda t: self._spending(winners(margins - t * direction), rows) <= self.budget, -_MOST_LOOSENING, reach
        )
        return Decision(decision.features, decision.weight, decision.bias - (shift + _CLEARANCE) * direction)


def _least(suffices: Callable[[float], bool], low: float, high: float) -> float:
    if suffices(low):
        return low
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def _within(proposal: float, low: float, high: float, first: float) -> float:
    """The proposal if it is well inside the bracket; else its middle, or twice its lower end while it has no upper."""
    if low * (1 + _CLOSE / 2) < proposal < high * (1 - _CLOSE / 2):
        return proposal
    return (low + high) / 2 if math.isfinite(high) else 2 * low or first
