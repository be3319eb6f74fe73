"""The validated cohort that every later room works from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from sclearn_torch.data.arms import check_propensity, encode_arms, known_propensity, learn_arms
from sclearn_torch.data.clusters import groups_per_arm, read_clusters, repeated_rows, with_design_effects
from sclearn_torch.data.encoder import Encoder
from sclearn_torch.data.inputs import as_flags, as_frame, as_series, has_names
from sclearn_torch.data.leaks import PROBED_ROWS, check_columns
from sclearn_torch.data.outcomes import Outcome, Support, read_outcome
from sclearn_torch.data.study import Study
from sclearn_torch.data.tails import Tails
from sclearn_torch.runtime.group import Group
from sclearn_torch.runtime.reporting import warn
from sclearn_torch.runtime.rows import Rows

MIN_ROWS_PER_ARM = 5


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

    def seen_per_arm(self, t: int) -> list[int]:
        """At stage ``t``, the patients whose outcome is not missing."""
        stage, seen = self.stages[t], self.outcome.seen
        arm = stage.arm if seen is None else stage.arm[seen[stage.index]]
        return self.rows.group.sum(torch.bincount(arm, minlength=stage.n_arms)).tolist()


@dataclass(frozen=True)
class Guards:
    """Look for signs that the table is not what the user thinks. Repeated rows may also be made into groups."""

    groups_repeats: bool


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
    missing_outcome: str = "error",
    guards: Guards | None = None,
) -> Cohort:
    """Without ``guards`` only what cannot be read is refused."""
    group, study = group or Group(), study.with_weight()[0]
    frames = [as_frame(history, study.name("X", t)) for t, history in enumerate(study.histories)]
    n_rows = len(frames[0])
    if n_rows == 0:
        raise ValueError(f"X has no rows. At least {MIN_ROWS_PER_ARM} patients per arm are needed.")
    study.check_indexes(n_rows)
    y, weights = as_series(study.y, "y", n_rows), study.weights(n_rows)
    rows = Rows.of(torch.from_numpy(weights).to(device), group, seed)
    stages = [_read_stage(study, t, frame, rows, min_rows, tails) for t, frame in enumerate(frames)]
    cohort = Cohort(stages, read_outcome(y, kind, study.event, group, device, support, missing_outcome), rows)
    _require_outcomes(cohort, study, min_rows)
    labels = None if study.groups is None else as_series(study.groups, "groups", n_rows)
    if guards is not None:
        _warn_of_counts(weights, group)
        labels = _repeats(cohort, guards) if labels is None else labels
        _check_columns(cohort, study, frames, grouped=labels is not None)
    return cohort if labels is None else _clustered(cohort, study, labels)


def _require_outcomes(cohort: Cohort, study: Study, min_rows: int) -> None:
    for t, stage in enumerate(cohort.stages if cohort.outcome.seen is not None else []):
        counts = cohort.seen_per_arm(t)
        if min(counts) < min_rows:
            raise ValueError(
                f"Arm {stage.arms.tolist()[int(np.argmin(counts))]!r} of {study.name('treatment', t)} has an outcome "
                f"in {min(counts)} rows and needs at least {min_rows}. Merge it with another arm, or leave it out."
            )


def _warn_of_counts(weights: NDArray[np.float64], group: Group) -> None:
    whole, least, most = zip(*group.gather(((weights % 1 == 0).all(), weights.min(), weights.max())), strict=True)
    if all(whole) and max(most) > max(2, min(least)):
        warn(
            "sample_weight holds whole numbers. They are read as sampling weights, so each row counts as one patient. "
            "If they are counts of patients, repeat each row instead: table.loc[table.index.repeat(counts)]."
        )


def _check_columns(cohort: Cohort, study: Study, frames: list[pd.DataFrame], *, grouped: bool) -> None:
    outcome = cohort.outcome
    for t, (stage, frame) in enumerate(zip(cohort.stages, frames, strict=True)):
        # Evenly spaced rows, since a table is often sorted by arm or outcome.
        probed = slice(None, None, max(len(stage.arm) // PROBED_ROWS, 1))
        index = probed if isinstance(stage.index, slice) else stage.index[probed].cpu().numpy()
        values = {"y": outcome.y} if outcome.event is None else {"y": outcome.y, "event": outcome.event.double()}
        if outcome.seen is not None:
            values = {name: column.masked_fill(~outcome.seen, np.nan) for name, column in values.items()}
        outcomes = {name: column.cpu().numpy()[index] for name, column in values.items()}
        arm, name = stage.arm[probed].cpu().numpy(), study.name("treatment", t)
        check_columns(frame.iloc[index], outcomes, arm, name, cohort.rows.group, grouped=grouped)


def _repeats(cohort: Cohort, guards: Guards) -> pd.Series | None:
    first = cohort.stages[0]
    labels = repeated_rows(first.x, first.arm, first.rows) if isinstance(first.index, slice) else None
    if labels is not None:
        effect = "Each set of identical rows is treated as one group" if guards.groups_repeats else "They count apart"
        warn(
            f"Rows repeat: many have identical covariates, as visits of the same patient or members of a cluster do. "
            f"{effect}. Pass groups= to say which rows belong together."
        )
    return labels if guards.groups_repeats else None


def _clustered(cohort: Cohort, study: Study, labels: pd.Series) -> Cohort:
    first, outcome = cohort.stages[0], cohort.outcome
    arm = torch.zeros_like(outcome.y, dtype=torch.long)
    arm[first.index] = first.arm
    rows, stages = read_clusters(labels, arm, cohort.rows), []
    for t, stage in enumerate(cohort.stages):
        own = with_design_effects(rows.take(stage.index), stage.x, stage.arm, outcome.y[stage.index], outcome.ordered)
        counts = groups_per_arm(stage.arm, stage.n_arms, own)
        if min(counts) < 2:
            raise ValueError(
                f"Arm {stage.arms.tolist()[int(np.argmin(counts))]!r} of {study.name('treatment', t)} was given in one "
                "of the groups only, so its effect cannot be told from that group's. Merge it, or leave it out."
            )
        stages.append(replace(stage, rows=own))
    return Cohort(stages, outcome, rows)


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
    known = None
    if propensity is not None:
        chances = known_propensity(propensity, arms, len(frame), study.name("propensity", t))
        if study.groups is None:  # The test is for patients who were assigned one by one.
            check_propensity(chances, codes, arms, study.name("propensity", t), group)
        known = torch.from_numpy(chances).to(device)
    encoder = Encoder.learn(frame, has_names(study.histories[t]), tails, group)
    return Stage(encoder.encode(frame).to(device), arm, known, rows, index, encoder, arms)
