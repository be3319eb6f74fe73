"""A rule that fits on a card."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from sclearn_torch.classification.interface import RuleClass
from sclearn_torch.classification.trees.classifier import TreeRules
from sclearn_torch.data.cohort import Cohort
from sclearn_torch.data.direction import ASSUMED_TRUE
from sclearn_torch.estimators.base import SingleStageLearner
from sclearn_torch.estimators.settings import wants_processes
from sclearn_torch.estimators.successive import SuccessiveLearner
from sclearn_torch.nuisance.wide import MAX_FEATURES
from sclearn_torch.rules.tree_text import tree_text
from sclearn_torch.runtime.messages import InputError, Setting
from sclearn_torch.search.algorithms import Algorithm

# Sixteen leaves are already more than anyone can read.
_MAX_DEPTH = 4
# By default a leaf has at least this many patients, and this share of them.
_LEAST_ROWS = 10
_LEAST_SHARE = 0.01


class TreeLearner(SuccessiveLearner, SingleStageLearner):
    """Learn the small tree under which the ``tau``-quantile of the outcome is as good as it can be.

    Parameters
    ----------
    max_depth : int, from 1 to 4
        Questions asked of a patient, at most. To depth 2 the search is exact over binned splits; a deeper one looks
        two levels ahead. Cross-validation prunes the tree, down to a single arm.
    min_samples_leaf : int or float, optional
        The fewest patients in a leaf, or their share if below 1. By default 1%, and at least 10.

    The other settings are as in :class:`SCLearner`.

    Examples
    --------
    >>> from sclearn_torch import TreeLearner, datasets
    >>> cohort = datasets.paper_case(1).sample(500, random_state=1)
    >>> model = TreeLearner(tau=0.25, max_depth=1).fit(cohort.X, cohort.y, treatment=cohort.treatment)
    >>> len(model.to_text().splitlines())
    2
    """

    _gap_shapes = "boxes"
    _most_features = MAX_FEATURES

    def __init__(
        self,
        tau: float = 0.5,
        max_depth: int = 2,
        *,
        min_samples_leaf: float | None = None,
        treatment_cost: Mapping[Any, float | str] | None = None,
        budget: float | None = None,
        outcome: str = "auto",
        greater_is_better: bool = ASSUMED_TRUE,
        device: Any = "auto",
        random_state: Any = 0,
        outcome_model: Any = None,
        propensity_model: Any = None,
        censoring_model: Any = None,
        min_propensity: float = 0.01,
        missing_outcome: str = "error",
        response_model: Any = None,
        progress: bool = True,
        trainer_options: Mapping[str, Any] | None = None,
        rule_columns: Sequence[str] | None = None,
        ruled_out: Mapping[Any, Any] | None = None,
        extrapolate: bool | None = None,
        cause: Any = None,
        censored: Any = None,
    ) -> None:
        self._keep(locals())

    def to_text(self) -> str:
        """The tree in the user's own columns, units and categories, with each leaf's share of patients."""
        return str(tree_text(self._result.rules[0]))

    def _rule_class(self, settings: dict[str, Any], algorithm: Algorithm) -> Callable[[Cohort], RuleClass]:
        depth = settings["max_depth"]
        least = settings["min_samples_leaf"]
        if isinstance(depth, bool) or not isinstance(depth, Integral) or not 1 <= int(depth) <= _MAX_DEPTH:
            raise InputError(Setting("max_depth"), f" must be a whole number from 1 to {_MAX_DEPTH}, not {depth!r}.")
        if least is not None and not (isinstance(least, Real) and 0 < float(least) < math.inf):
            raise InputError(
                Setting("min_samples_leaf"), f" must be a number of patients, or a share below 1, not {least!r}."
            )
        if wants_processes(settings):
            raise ValueError("TreeLearner is not supported with several processes. Use one process, or SCLearner.")

        def rules(cohort: Cohort) -> RuleClass:
            n_rows = cohort.rows.total
            size = (
                max(_LEAST_ROWS, _LEAST_SHARE * n_rows)
                if least is None
                else float(least) * (n_rows if least < 1 else 1)
            )
            return TreeRules(int(depth), math.ceil(size), cohort.stages[0].for_rule.encoder)

        return rules
