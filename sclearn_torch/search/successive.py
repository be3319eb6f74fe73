"""Successive classification learning: the bisection driving one Lightning step after another."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import nn

from sclearn_torch.classification.plan import Plan
from sclearn_torch.runtime.reporting import tick, warn
from sclearn_torch.scores.censored import Censored, too_short
from sclearn_torch.scores.scorer import Scorer
from sclearn_torch.search.bisection import Axis, Bisection, outcome_range
from sclearn_torch.search.step import BisectionStep, Goal, StageState
from sclearn_torch.search.trainer import StepRunner


class Found(NamedTuple):
    """The estimated quantile, a decision function and its kind per stage, and a row per step."""

    quantile: float
    decisions: list[nn.Module]
    kinds: list[str]
    history: list[dict[str, Any]]


@dataclass
class Search:
    """Searches one cohort. Features and warm starts are kept, so further quantile levels cost less than the first."""

    scorer: Scorer
    plan: Plan
    sign: float
    soft: bool
    device: torch.device
    search_range: tuple[float, float] | None
    trainer_options: Mapping[str, Any]

    def __post_init__(self) -> None:
        cohort = self.scorer.cohort
        self.inputs = [(stage.x.to(self.device), stage.rows.single(self.device)) for stage in cohort.stages]
        low, high = self.search_range or outcome_range(cohort)
        self.limits = low, min(high, self.scorer.exceedance.ceiling)
        self.cut_short = self.limits[1] < high
        if self.limits[0] >= self.limits[1]:
            raise ValueError(
                f"Follow-up ends at {self.limits[1]:g}, before the search would start ({low:g}), so no quantile can "
                "be estimated. Check that event marks events with 1, and any search_range."
            )
        self._states: list[StageState] = []
        self._runner = StepRunner(self.device, cohort.rows.group, self.trainer_options)

    def run(self, tau: float, subsets: list[list[int]] | None = None) -> Found:
        """With ``subsets``, a single stage's rule is chosen among those sets of columns."""
        cohort, published = self.scorer.cohort, self.plan.published
        if published:
            bisection = Bisection.published(cohort, tau, *self.limits)
            self._plug_in(bisection.threshold, retune=True)
        else:
            axis = Axis.ranks(cohort, *self.limits)
            bisection = Bisection.around(axis, tau, self._guess(axis, tau), cohort.rows.total)
        self._states = self._states or self._new_states(None)
        states = self._states if subsets is None else self._new_states(subsets)

        history: list[dict[str, Any]] = []
        attained: Found | None = None
        while not bisection.stopped:
            tick(f"searching tau={tau:g}", remaining=bisection.steps_left)
            bounds = {"lower": bisection.axis(bisection.low), "upper": bisection.axis(bisection.high)}
            step = self._step(states, bisection.threshold, published or bisection.fresh)
            bisection.record(step.survival)
            tick(done=1)
            row = {"step": len(history) + 1, **bounds, "threshold": step.threshold, "survival": step.survival}
            for t, report in enumerate(step.reports):
                row.update({key if len(states) == 1 else f"{key}_{t}": value for key, value in report.items()})
            history.append({**row, "stopped": bisection.stopped})
            found = Found(step.threshold, list(step.decisions), [report["rule"] for report in step.reports], history)
            attained = found if self.sign * (step.survival - (1 - tau)) >= 0 else attained
        self._check_ending(bisection, tau, step)
        # Tuning can jump between two thresholds. A last rule that clearly misses yields to the last one that did not.
        missed = self.sign * (1 - tau - step.survival) > 2 * math.sqrt(tau * (1 - tau) / cohort.rows.total)
        return attained if missed and attained is not None and not published else found

    def _new_states(self, subsets: list[list[int]] | None) -> list[StageState]:
        states = []
        for t, (x, rows) in enumerate(self.inputs):
            focus, n_arms = self.scorer.covariates(t), self.scorer.cohort.stages[t].n_arms
            shrinkage = self._states[t].shrinkage if self._states else self.plan.shrinkage(x, rows, focus)
            states.append(StageState(self.plan.classifier(x, rows, n_arms, focus, subsets), shrinkage))
        return states

    def _step(self, states: list[StageState], threshold: float, retune: bool) -> BisectionStep:
        step = BisectionStep(self.scorer, states, Goal(self.sign, self.soft), threshold, retune)
        self._runner.run(step)
        if not math.isfinite(step.survival):
            raise FloatingPointError("The scores are not finite. Look for extreme values in X and y.")
        return step

    def _plug_in(self, threshold: float, *, retune: bool) -> float:
        """The doubly robust survival of the rule that follows the outcome models alone. No classifier is trained."""
        scorer = self.scorer
        values = scorer.follow(scorer.final(threshold), lambda _, s: (self.sign * s.model).argmax(dim=1), retune=retune)
        return float(scorer.cohort.rows.mean(values))

    def _guess(self, axis: Axis, tau: float) -> float:
        """The position of the plug-in rule's quantile, by false position from the pooled quantile's."""
        tick("placing the search")
        ends, position = [(0.0, tau), (1.0, tau - 1)], tau
        for attempt in range(12):
            excess = self._plug_in(axis(position), retune=attempt < 2) - (1 - tau)
            if attempt and abs(excess) < 0.1 / math.sqrt(self.scorer.cohort.rows.total):
                break
            ends[excess <= 0] = (position, excess)
            (low, above), (high, below) = ends
            position = low + (high - low) * (0.5 if attempt % 3 == 2 else above / max(above - below, 1e-12))
        return position

    def _check_ending(self, bisection: Bisection, tau: float, step: BisectionStep) -> None:
        end, cohort = bisection.ran_into, self.scorer.cohort
        if self.cut_short and end == "high":
            raise ValueError(too_short(tau, self.limits[1], step.survival, cohort.rows.total))
        if end is not None and self.search_range is not None:
            warn(f"The search for tau={tau:g} ran into the {end} end of search_range. Widen it, or leave it out.")
        elif end is not None and cohort.outcome.support is None:
            warn(
                f"The {tau:g}-quantile lies at the {end} end of the observed outcomes, where rules cannot be told "
                "apart by it. Choose a more central tau, or outcome='ordinal' if y has few values."
            )
        if isinstance(self.scorer.exact, Censored):
            self.scorer.exact.warn_if_thin(step.threshold, cohort.stages[0])
