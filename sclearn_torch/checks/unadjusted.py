"""Columns of X that an evaluation does not adjust for, and whether that can bias it.

Where the propensity is estimated, any of them could be a confounder. Under randomisation a column z still biases the
result if, given the adjusted covariates and the arm, it predicts both the outcome and whether the outcome is lost. Each
association is judged by a score test within arms,

    U = sum_i r_i e_i,    with the variance  sum_i (r_i e_i)^2,

where r and e are z and the response less their linear fits on the adjusted covariates. For a time to censoring, or to
an event, the response is the martingale residual of the Nelson-Aalen estimate.

References
----------
Therneau, Grambsch and Fleming (1990). Martingale-based residuals for survival models. Biometrika 77, 147-160.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy.linalg import orth
from scipy.stats import chi2, rankdata

from sclearn_torch.checks.leaks import possible_covariates
from sclearn_torch.data.cohort import Cohort
from sclearn_torch.data.inputs import as_series, listed
from sclearn_torch.data.study import Study
from sclearn_torch.runtime.findings import Findings, serious
from sclearn_torch.runtime.messages import ColumnName, Remedy, Setting
from sclearn_torch.runtime.rows import Rows

_SHOWN_COLUMNS = 12
# The chance, over all unused columns, that one seems to predict the loss of outcomes though none does.
_FALSE_ALARMS = 0.005
# The same for the outcome, for a column that does predict their loss, as the date of enrolment predicts censoring.
_FALSE_ALARMS_OF_OUTCOME = 0.01
# The tests use about so many rows, and adjust for at most one feature for so many rows of an arm, up to a limit.
_ROWS = (50_000, 0)
_ROWS_PER_FEATURE = 10
_MOST_FEATURES = 200
# A response or a category needs so many rows off its commonest value to be tested.
_LEAST_ROWS = 10
_MOST_CATEGORIES = 30
# A residual of less than this share of a column's variance is rounding error.
_ROUNDING = 1e-8


def unused_columns(cohort: Cohort, study: Study, unused: list[pd.DataFrame]) -> list[list[str]]:
    """Those of each stage's ``unused`` columns that could be covariates, where leaving one out could matter."""
    can_be_lost = cohort.outcome.seen is not None or cohort.outcome.causes is not None
    names: list[list[str]] = []
    for t, (stage, frame) in enumerate(zip(cohort.stages, unused, strict=True)):
        if not len(frame.columns) or (stage.propensity is not None and not can_be_lost):
            names.append([])
            continue
        given = {"groups": study.groups, "sample_weight": study.sample_weight}
        others = [as_series(values, name, len(frame)) for name, values in given.items() if values is not None]
        possible = possible_covariates(cohort, t, frame)
        names.append(
            [name for name in possible if not any(map(as_series(frame[name], name, len(frame)).equals, others))]
        )
    return names


def in_words(names: list[str]) -> str:
    return f"Not adjusted for: {listed(names, _SHOWN_COLUMNS)}."


def possible_confounders(names: list[str]) -> Findings:
    if names:
        yield serious(
            "possible confounders are not adjusted for",
            f"{in_words(names)} A confounder among these would bias the result. Name in ",
            Setting("adjust_for"),
            " those that were measured before treatment, and ",
            Remedy.DROP_OTHERS,
            ".",
            column=names[0] if len(names) == 1 else None,
        )


class _Arm(NamedTuple):
    """Some of a stage's patients who had one arm: their ``positions`` in the cohort, and an orthonormal ``basis``."""

    positions: NDArray[np.intp]
    basis: NDArray[np.float64]
    rows: Rows

    def residuals(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return values - self.basis @ (self.basis.T @ values)


def columns_predict_lost_outcomes(cohort: Cohort, t: int, frame: pd.DataFrame) -> Findings:
    """``frame`` has the unused columns of a randomised stage. Evaluations run in one process."""
    if not len(frame.columns):
        return
    outcome = cohort.outcome
    y = outcome.y.numpy()
    everyone = np.ones(len(y), dtype=bool)
    seen = everyone if outcome.seen is None else outcome.seen.numpy()
    with_outcome = _arms(cohort, t, seen)
    losses = {}
    if outcome.seen is not None:
        arms = _arms(cohort, t, everyone)
        losses["dropout"] = [(arm, 1.0 * seen[arm.positions]) for arm in arms if _varies(seen[arm.positions])]
    if outcome.causes is None:
        outcomes = [(arm, rankdata(y[arm.positions])) for arm in with_outcome]
    else:
        outcomes = _martingale_residuals(with_outcome, y, outcome.causes.among(outcome.causes.of_interest).numpy())
        losses["censoring"] = _martingale_residuals(with_outcome, y, outcome.causes.status.numpy() == 0)
    for name in frame:
        z = _features(frame[name])
        level = _FALSE_ALARMS / (len(frame.columns) * len(losses))
        predicted = [loss for loss, responses in losses.items() if _p_value(z, responses) < level]
        if predicted and _p_value(z, outcomes) < _FALSE_ALARMS_OF_OUTCOME:
            yield serious(
                "a column that predicts the loss of outcomes is not adjusted for",
                ColumnName(name),
                f" predicts both the outcome and {' and '.join(predicted)}, but is not adjusted for. That biases the "
                "result even in a randomised trial. If it was measured before treatment, name it in ",
                Setting("adjust_for"),
                ". If it was measured later, do not: the bias then remains, and should be reported.",
            )


def _arms(cohort: Cohort, t: int, is_kept: NDArray[np.bool_]) -> list[_Arm]:
    stage = cohort.stages[t]
    sampled = np.arange(len(stage.arm))[stage.rows.sample(*_ROWS)]
    positions = np.arange(len(is_kept))[stage.positions]
    arms = []
    for code in range(stage.n_arms):
        own = sampled[(stage.arm.numpy()[sampled] == code) & is_kept[positions[sampled]]]
        if len(own) >= _LEAST_ROWS:
            x = stage.x[own, : min(len(own) // _ROWS_PER_FEATURE, _MOST_FEATURES)].double().numpy()
            arms.append(
                _Arm(
                    positions[own],
                    orth(np.column_stack([np.ones(len(own)), x])),
                    stage.rows.take(torch.from_numpy(own)),
                )
            )
    return arms


def _varies(flags: NDArray[np.bool_]) -> bool:
    return min(flags.sum(), (~flags).sum()) >= _LEAST_ROWS


def _martingale_residuals(
    arms: list[_Arm], y: NDArray[np.float64], happened: NDArray[np.bool_]
) -> list[tuple[_Arm, NDArray[np.float64]]]:
    """Whether it ``happened`` to each patient, less the arm's cumulative hazard at the patient's time."""
    found = []
    for arm in (arm for arm in arms if happened[arm.positions].sum() >= _LEAST_ROWS):
        place = np.unique(y[arm.positions], return_inverse=True)[1]
        at_risk = np.bincount(place)[::-1].cumsum()[::-1]
        cumulative_hazard = (np.bincount(place, happened[arm.positions]) / at_risk).cumsum()
        found.append((arm, happened[arm.positions] - cumulative_hazard[place]))
    return found


def _features(column: pd.Series) -> NDArray[np.float64]:
    """Numbers and dates, with the mean where they are missing; or an indicator for each of the commonest categories."""
    if column.dtype.kind == "M":
        column = (column - column.min()).dt.days
    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float).replace([np.inf, -np.inf], np.nan)
    if isinstance(column.dtype, pd.CategoricalDtype) or 2 * numbers.count() < column.count():
        counts = column.value_counts().iloc[:_MOST_CATEGORIES]
        indicators = [
            (column == level).fillna(False).to_numpy(dtype=float) for level in counts.index[counts >= _LEAST_ROWS]
        ]
        return np.column_stack(indicators or [np.zeros(len(column))])
    return numbers.fillna(numbers.mean()).to_numpy()[:, None]


def _p_value(z: NDArray[np.float64], responses: list[tuple[_Arm, NDArray[np.float64]]]) -> float:
    """The arms' squared scores are added, and the features are allowed for by Bonferroni's inequality."""
    statistics = np.zeros(z.shape[1])
    for arm, response in responses:
        own = z[arm.positions]
        residuals = arm.residuals(own)
        residuals *= residuals.var(axis=0) > _ROUNDING * own.var(axis=0)
        products = residuals * arm.residuals(response)[:, None]
        variances = arm.rows.squares(torch.from_numpy(products.T)).numpy()
        statistics += products.sum(axis=0) ** 2 / variances.clip(min=np.finfo(np.float64).tiny)
    return float(z.shape[1] * chi2.sf(statistics.max(), len(responses))) if responses else 1.0
