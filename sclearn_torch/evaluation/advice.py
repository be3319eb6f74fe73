"""A rule's recommendations for a cohort: from a fitted model, from an array, or refitted out of fold."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from torch import Tensor

from sclearn_torch.data.arms import encode_arms
from sclearn_torch.data.cohort import MIN_ROWS_PER_ARM, Cohort, Study
from sclearn_torch.data.inputs import as_series, check_indexes, take_rows
from sclearn_torch.runtime.devices import CPU
from sclearn_torch.runtime.reporting import tick, warn


def recommend(rule: Any, study: Study, cohort: Cohort, rows: NDArray[Any] | None = None) -> list[Tensor]:
    """Per stage, the rule's arm codes for the patients who faced the decision, or for those of them in ``rows``."""
    n_rows, policy = len(cohort.rows), []
    is_model = hasattr(rule, "predict")
    if not is_model and study.staged and (not isinstance(rule, list | tuple) or len(rule) != len(cohort.stages)):
        raise ValueError(f"rule must be a DynamicSCLearner or a list of {len(cohort.stages)} arrays, one per stage.")
    for t, (stage, X) in enumerate(zip(cohort.stages, study.histories, strict=True)):
        facing = np.arange(n_rows)[stage.index if isinstance(stage.index, slice) else stage.index.numpy()]
        facing = facing if rows is None else np.intersect1d(facing, rows)
        if is_model:
            X = X if len(facing) == n_rows else take_rows(X, facing)
            advice = pd.Series(rule.predict(X, stage=t) if study.staged else rule.predict(X))
        else:
            given = rule[t] if study.staged else rule
            check_indexes(n_rows, X=X, y=study.y, rule=given)
            advice = as_series([given] * n_rows if np.isscalar(given) else given, "rule", n_rows).iloc[facing]
        policy.append(torch.from_numpy(encode_arms(advice, stage.arms, "rule")))
    return policy


def refit(model: Any, study: Study, cohort: Cohort, n_folds: int, repeats: int) -> tuple[list[Tensor], float | None]:
    """Out-of-fold arms, and the Rand index."""
    n_rows = len(cohort.rows)
    fewest = min(int(torch.bincount(stage.arm).min()) for stage in cohort.stages)
    needed = max(n_folds, -(-MIN_ROWS_PER_ARM * n_folds // (n_folds - 1)))
    if fewest < needed:
        raise ValueError(f"The smallest arm of treatment has {fewest} rows; n_folds={n_folds} needs at least {needed}.")
    if repeats and fewest < 2 * needed + 2:
        warn(f"Stability was not measured: that needs {2 * needed + 2} rows in every arm, and one has {fewest}.")
        repeats = 0
    strata = torch.zeros(n_rows, dtype=torch.long, device=CPU)
    for stage in cohort.stages:
        strata *= stage.n_arms + 1
        strata[stage.index] += stage.arm + 1
    # Dealing the rows out in order of their arms balances every fold, however rare a sequence of arms is.
    rng = np.random.default_rng(cohort.rows.seed)
    order = np.lexsort((rng.random(n_rows), strata.numpy()))
    fold = np.empty(n_rows, dtype=np.int64)
    fold[order] = np.arange(n_rows) % n_folds

    def advice(training: NDArray[Any], test: NDArray[Any]) -> list[Tensor]:
        data = {k: v for k, v in study.take(np.sort(training), n_rows).arguments().items() if v is not None}
        X, y = data.pop("X"), data.pop("y")
        if isinstance(model, Pipeline) and not get_config()["enable_metadata_routing"]:
            data = {f"{model.steps[-1][0]}__{name}": value for name, value in data.items()}
        fitted = clone(model).fit(X, y, **data)
        tick("refitting", done=1)
        return recommend(fitted, study, cohort, test)

    tick("refitting", remaining=n_folds + 2 * repeats)
    arms, agreement = [torch.empty_like(stage.arm) for stage in cohort.stages], []
    for k in range(n_folds):
        training, test = order[fold[order] != k], np.flatnonzero(fold == k)
        for whole, part, stage in zip(arms, advice(training, test), cohort.stages, strict=True):
            whole[torch.from_numpy(fold == k)[stage.index]] = part
        if k < repeats:
            first, second = (torch.cat(advice(training[half::2], test)) for half in (0, 1))
            agreement.append(float((first == second).double().mean()))
    return arms, float(np.mean(agreement)) if agreement else None
