"""The estimator inside a Pipeline or a search, and the table that reaches it."""

from __future__ import annotations

from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sclearn_torch.rules.fitted import Fit
from sclearn_torch.rules.holder import RuleHolder


def is_search(rule: Any) -> bool:
    return hasattr(rule, "estimator") and hasattr(rule, "cv")


def unsearched(rule: Any) -> Any:
    """What a search has chosen, or will choose the settings of; anything else as it is."""
    return unsearched(getattr(rule, "best_estimator_", rule.estimator)) if is_search(rule) else rule


def learner_of(rule: Any) -> RuleHolder | None:
    """The estimator itself, or the one inside a Pipeline or a search."""
    rule = unsearched(rule)
    if isinstance(rule, Pipeline):
        return learner_of(rule[-1])
    return rule if isinstance(rule, RuleHolder) else None


def fit_of(rule: Any) -> Fit | None:
    return getattr(learner_of(rule), "_fit", None)


def transformed(rule: Any, X: Any, y: Any) -> Any:
    """``X`` as it reaches the estimator. The steps of a Pipeline that is not fitted are fitted here, as copies."""
    rule = unsearched(rule)
    if not isinstance(rule, Pipeline):
        return X
    if len(rule) > 1:
        X = clone(rule[:-1]).fit_transform(X, y) if fit_of(rule) is None else rule[:-1].transform(X)
    return transformed(rule[-1], X, y)
