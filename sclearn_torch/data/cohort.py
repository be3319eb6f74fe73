"""The validated cohort that every later room works from."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from sclearn_torch.data.arms import check_propensity, encode_arms, known_propensity, learn_arms
from sclearn_torch.data.encoder import Encoder
from sclearn_torch.data.inputs import as_flags, as_frame, as_numbers, as_series, check_indexes, has_names, take_rows
from sclearn_torch.data.outcomes import Outcome, Support, read_outcome
from sclearn_torch.data.tails import Tails
from sclearn_torch.runtime.group import Group
from sclearn_torch.runtime.rows import Rows

MIN_ROWS_PER_ARM = 5


@dataclass(frozen=True)
class Study:
    """The user's inputs as passed, with one entry per stage in the lists."""

    histories: list[Any]
    y: Any
    treatments: list[Any]
    propensities: list[Any]
    eligible: list[Any]
    event: Any = None
    sample_weight: Any = None
    staged: bool = False

    @classmethod
    def single(cls, X: Any, y: Any, treatment: Any, propensity: Any, event: Any, sample_weight: Any) -> Study:
        return cls([X], y, [treatment], [propensity], [None], event, sample_weight)

    @classmethod
    def in_stages(
        cls,
        X: Any,
        y: Any,
        treatment: Any,
        propensity: Any = None,
        eligible: Any = None,
        event: Any = None,
        sample_weight: Any = None,
    ) -> Study:
        if not isinstance(X, list | tuple) or len(X) < 2:
            raise ValueError("X must be a list of two or more histories, one per stage. For one stage use SCLearner.")
        if event is not None:
            raise ValueError("event (a censored outcome) is not supported with several stages. Use SCLearner.")

        def per_stage(name: str, value: Any) -> list[Any]:
            if name != "treatment" and (value is None or np.isscalar(value)):
                return [value] * len(X)
            if not isinstance(value, list | tuple) or len(value) != len(X):
                raise ValueError(f"{name} must be a list with one entry per stage ({len(X)}, as in X).")
            return list(value)

        lists = per_stage("treatment", treatment), per_stage("propensity", propensity), per_stage("eligible", eligible)
        return cls(list(X), y, *lists, None, sample_weight, staged=True)

    @property
    def n_rows(self) -> int:
        """Before any check: zero where ``y`` has no length."""
        return len(self.y) if isinstance(self.y, Sized) and getattr(self.y, "shape", None) != () else 0

    def name(self, argument: str, stage: int) -> str:
        return f"{argument}[{stage}]" if self.staged else argument

    def take(self, index: NDArray[Any], n_rows: int) -> Study:
        """The same study on some rows; inputs that do not vary by row are kept."""

        def cut(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: cut(entry) for key, entry in value.items()}
            return take_rows(value, index) if np.ndim(value) and len(value) == n_rows else value

        lists: dict[str, Any] = {
            name: [cut(value) for value in getattr(self, name)]
            for name in ("histories", "treatments", "propensities", "eligible")
        }
        return replace(self, y=cut(self.y), event=cut(self.event), sample_weight=cut(self.sample_weight), **lists)

    def arguments(self) -> dict[str, Any]:
        """As an estimator's ``fit`` takes them."""
        shared = {"y": self.y, "event": self.event, "sample_weight": self.sample_weight}
        lists = {"X": self.histories, "treatment": self.treatments, "propensity": self.propensities}
        if self.staged:
            return {**shared, **lists, "eligible": self.eligible}
        return {**shared, **{name: values[0] for name, values in lists.items()}}


@dataclass(frozen=True)
class Stage:
    """One decision. ``index`` picks, from the cohort, the patients who faced it; all else is for those rows."""

    x: Tensor
    arm: Tensor
    propensity: Tensor | None
    rows: Rows
    index: Tensor | slice
    encoder: Encoder
    arms: NDArray[Any]

    @property
    def n_arms(self) -> int:
        return len(self.arms)


@dataclass(frozen=True)
class Cohort:
    stages: list[Stage]
    outcome: Outcome
    rows: Rows


def read_cohort(
    study: Study,
    kind: str,
    device: torch.device,
    seed: int,
    group: Group | None = None,
    *,
    min_rows: int = MIN_ROWS_PER_ARM,
    support: Support | None = None,
    tails: Tails = "compress",
) -> Cohort:
    group = group or Group()
    frames = [as_frame(history, study.name("X", t)) for t, history in enumerate(study.histories)]
    n_rows = len(frames[0])
    if n_rows == 0:
        raise ValueError(f"X has no rows. At least {MIN_ROWS_PER_ARM} patients per arm are needed.")
    per_stage = {"X": study.histories, "treatment": study.treatments, "propensity": study.propensities}
    inputs = {study.name(name, t): value for name, values in per_stage.items() for t, value in enumerate(values)}
    inputs.update({study.name("eligible", t): value for t, value in enumerate(study.eligible)})
    check_indexes(n_rows, **inputs, y=study.y, event=study.event, sample_weight=study.sample_weight)

    y = as_series(study.y, "y", n_rows)
    rows = Rows.of(torch.from_numpy(_read_weights(study.sample_weight, n_rows)).to(device), group, seed)
    stages = [_read_stage(study, t, frame, rows, min_rows, tails) for t, frame in enumerate(frames)]
    return Cohort(stages, read_outcome(y, kind, study.event, group, device, support), rows)


def _read_weights(values: Any, n_rows: int) -> NDArray[np.float64]:
    if values is None:
        return np.ones(n_rows)
    weights = as_numbers(as_series(values, "sample_weight", n_rows), "sample_weight")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must be non-negative and not all zero. Correct it, or leave it out.")
    return weights


def _read_stage(study: Study, t: int, frame: pd.DataFrame, rows: Rows, min_rows: int, tails: Tails) -> Stage:
    n_rows, group, device = len(rows), rows.group, rows.weight.device
    name, propensity = study.name("treatment", t), study.propensities[t]
    if len(frame) != n_rows:
        raise ValueError(
            f"X[{t}] has {len(frame)} rows but X[0] has {n_rows}. Give every patient a row at every stage."
        )
    treatment = as_series(study.treatments[t], name, n_rows)
    index: Tensor | slice = slice(None)
    if study.eligible[t] is not None:
        chosen = np.flatnonzero(as_flags(study.eligible[t], f"eligible[{t}]", n_rows, "for patients randomised there"))
        frame, treatment = frame.iloc[chosen], treatment.iloc[chosen].infer_objects()
        propensity = study.take(chosen, n_rows).propensities[t]
        index = torch.from_numpy(chosen).to(device)
    if t > 0 and treatment.isna().any():
        raise ValueError(
            f"{name} is missing in {treatment.isna().sum()} rows. If these patients were not randomised again, "
            "mark those who were with eligible=[None, mask]."
        )
    arms = learn_arms(treatment, name, min_rows, group)
    codes = encode_arms(treatment, arms, name)
    arm, rows = torch.from_numpy(codes).to(device), rows.take(index)
    weighted = group.sum(torch.bincount(arm[rows.weight > 0], minlength=len(arms)))
    if weighted.min() < min_rows:
        raise ValueError(f"sample_weight leaves an arm of {name} with under {min_rows} rows. Give more rows a weight.")
    known = None
    if propensity is not None:
        chances = known_propensity(propensity, arms, len(frame), study.name("propensity", t))
        check_propensity(chances, codes, arms, study.name("propensity", t), group)
        known = torch.from_numpy(chances).to(device)
    encoder = Encoder.learn(frame, has_names(study.histories[t]), tails, group)
    return Stage(encoder.encode(frame).to(device), arm, known, rows, index, encoder, arms)
