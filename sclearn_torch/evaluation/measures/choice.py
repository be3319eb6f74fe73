"""Which measures a study reports, and which of them its verdict is about."""

from __future__ import annotations

from typing import NamedTuple

from sclearn_torch.evaluation.measures.base import Measure
from sclearn_torch.evaluation.measures.mean import Mean
from sclearn_torch.evaluation.measures.quantile import Quantile
from sclearn_torch.evaluation.measures.risk import RiskAtThreshold
from sclearn_torch.evaluation.measures.share import AtOrAbove, Risk


class Measures(NamedTuple):
    """The measures of one evaluation, by their use.

    ``every`` lists those in the result's table, and ``shown`` those in the report, in order. ``verdict`` is the primary
    measure, on which the verdict rests. The ``secondary`` measure, if any, restates the verdict in terms that a reader
    may find plainer, such as a risk.
    """

    quantile: Quantile
    every: list[Measure]
    shown: list[Measure]
    verdict: Measure
    secondary: Measure | None = None

    @property
    def has_curves(self) -> bool:
        """Whether P(Y > q) is worth drawing."""
        return self.quantile.outcome.kind != "binary"

    def is_smoothed(self, measure: Measure) -> bool:
        """Whether the ``measure`` is the smoothed quantile of a discrete outcome."""
        return measure == self.quantile and measure.outcome.discrete_scale is not None


def measures_for(
    quantile: Quantile, mean: Mean, at_threshold: RiskAtThreshold | None, value: float, *, seeks_mean: bool
) -> Measures:
    """Choose the measures that suit the outcome's type and the objective.

    ``at_threshold`` is the risk of falling short of the user's threshold, if there is one, and the verdict is then
    about that risk. ``value`` is the quantile under the rule.
    """
    outcome = quantile.outcome
    sought = [mean, quantile] if seeks_mean else [quantile, mean]
    if outcome.kind == "binary" and outcome.levels:
        risk = Risk(outcome, outcome.levels[-1])
        measures = Measures(quantile, [quantile, mean, risk], [risk], risk, risk)
    elif at_threshold is not None:
        measures = Measures(quantile, [quantile, mean, at_threshold], [at_threshold, mean], at_threshold, at_threshold)
    elif outcome.levels:
        measures = _for_ordered_categories(quantile, mean, value, seeks_mean=seeks_mean)
    else:
        measures = Measures(quantile, [quantile, mean], sought, sought[0])
    return measures


def _for_ordered_categories(quantile: Quantile, mean: Mean, value: float, *, seeks_mean: bool) -> Measures:
    """Also report the share of patients at or above the category of the rule's quantile, ``value``."""
    outcome = quantile.outcome
    assert outcome.discrete_scale is not None
    category = outcome.discrete_scale.bracket(value)[1]
    # The second category is the lowest worth reporting, since everyone is at or above the first.
    share = AtOrAbove(outcome, max(category, outcome.levels[:2][-1]))
    shown = [mean, share, quantile] if seeks_mean else [share, quantile, mean]
    verdict = mean if seeks_mean else quantile
    if outcome.greater_is_better:
        return Measures(quantile, [quantile, mean, share], shown, verdict, share)
    # Where lower is better, the rule aims to keep patients out of the categories above that of its quantile.
    above = next((level for level in outcome.levels if level > category), outcome.levels[-1])
    return Measures(quantile, [quantile, mean, share], shown, verdict, AtOrAbove(outcome, above))
