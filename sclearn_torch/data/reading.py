"""From a study as the user gave it to a cohort, with every check on the way."""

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
from sclearn_torch.data.cohort import Cohort, Stage
from sclearn_torch.data.columns import could_be_mended, learn_column
from sclearn_torch.data.costs import read_costs
from sclearn_torch.data.encoder import Encoder
from sclearn_torch.data.events import Coding, warn_if_reversed
from sclearn_torch.data.inputs import as_frame, as_series, has_names
from sclearn_torch.data.leaks import PROBED_ROWS, check_columns, is_suspect
from sclearn_torch.data.outcome_types import read_outcome
from sclearn_torch.data.outcomes import Support
from sclearn_torch.data.roles import Roles, read_contraindications, read_rule_columns, ruled_out_arms
from sclearn_torch.data.study import Study, check_length
from sclearn_torch.data.survivors import timing_of, with_starts, with_survivors
from sclearn_torch.data.tails import Tails
from sclearn_torch.runtime.group import Group
from sclearn_torch.runtime.messages import InputError, Remedy, Setting
from sclearn_torch.runtime.reporting import muted, warn
from sclearn_torch.runtime.rows import Rows

MIN_ROWS_PER_ARM = 5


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
    roles: list[Roles] | None = None,
    coding: Coding | None = None,
    decision_times: Any = None,
) -> Cohort:
    """Without ``guards`` only what cannot be read is refused. ``roles`` has an entry per stage."""
    group = group or Group()
    study = study.with_weight()[0]
    frames = [as_frame(history, study.name("X", t)) for t, history in enumerate(study.histories)]
    n_rows = len(frames[0])
    if n_rows == 0:
        raise ValueError(f"X has no rows. At least {MIN_ROWS_PER_ARM} patients per arm are needed.")
    study.check_indexes(n_rows)
    y = as_series(study.y, "y", n_rows)
    weights = study.weights(n_rows)
    rows = Rows.of(torch.from_numpy(weights).to(device), group, seed)
    roles = roles or [Roles()] * len(frames)
    coding = coding or Coding()
    times = timing_of(study, frames, y, coding, decision_times)
    if times is not None:
        study = with_survivors(study, frames, y, times)
    stages = [_read_stage(study, t, frame, roles[t], rows, min_rows, tails) for t, frame in enumerate(frames)]
    if times is not None:
        stages = with_starts(stages, frames, times)
    cohort = Cohort(stages, read_outcome(y, kind, study.event, group, device, support, missing_outcome, coding), rows)
    _require_outcomes(cohort, study, min_rows)
    labels = None if study.groups is None else as_series(study.groups, "groups", n_rows)
    if guards is not None:
        _warn_of_counts(weights, group)
        warn_if_reversed(study.event if coding.censored is None else None)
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
            Setting("sample_weight"),
            " holds whole numbers. They are read as sampling weights, so each row counts as one patient. If they "
            "are counts of patients, repeat each row instead: table.loc[table.index.repeat(counts)].",
        )


def _check_columns(cohort: Cohort, study: Study, frames: list[pd.DataFrame], *, grouped: bool) -> None:
    for t, frame in enumerate(frames):
        index, outcomes, arm = _probed(cohort, t)
        check_columns(frame.iloc[index], outcomes, arm, study.name("treatment", t), cohort.rows.group, grouped=grouped)


def possible_covariates(cohort: Cohort, t: int, frame: pd.DataFrame) -> list[str]:
    """The columns that vary, and are no identifier, free text, or copy of the outcome or the arm."""
    index, outcomes, arm = _probed(cohort, t)
    names = []
    for name in frame:
        try:
            with muted(UserWarning):
                varies = bool(learn_column(frame[name], name, "keep", Group()).features)
        except ValueError:
            varies = could_be_mended(frame[name].iloc[index])
        if varies and not is_suspect(frame[name].iloc[index], outcomes, arm):
            names.append(name)
    return names


def _probed(cohort: Cohort, t: int) -> tuple[Any, dict[str, NDArray[np.float64]], NDArray[np.int64]]:
    """Evenly spaced rows of a stage, since a table is often sorted by arm or outcome; their outcomes; their arms."""
    stage = cohort.stages[t]
    outcome = cohort.outcome
    probed = slice(None, None, max(len(stage.arm) // PROBED_ROWS, 1))
    index = probed if isinstance(stage.index, slice) else stage.index[probed].cpu().numpy()
    values = {"y": outcome.y} if outcome.event is None else {"y": outcome.y, "event": outcome.event.double()}
    if outcome.causes is not None and len(outcome.causes.labels) > 1:
        values["status"] = outcome.causes.status.double()
        values["cause"] = outcome.causes.among(outcome.causes.of_interest).double()
    if outcome.seen is not None:
        values = {name: column.masked_fill(~outcome.seen, np.nan) for name, column in values.items()}
    outcomes = {name: column.cpu().numpy()[index] for name, column in values.items()}
    return index, outcomes, stage.arm[probed].cpu().numpy()


def _repeats(cohort: Cohort, guards: Guards) -> pd.Series | None:
    first = cohort.stages[0]
    labels = repeated_rows(first.x, first.arm, first.rows) if isinstance(first.index, slice) else None
    if labels is not None:
        effect = "Each set of identical rows is treated as one group" if guards.groups_repeats else "They count apart"
        warn(
            "Rows repeat: many have identical covariates, as visits of the same patient or members of a cluster "
            f"do. {effect}. Pass ",
            Remedy.NAME_GROUPS,
            " to say which rows belong together.",
        )
    return labels if guards.groups_repeats else None


def _clustered(cohort: Cohort, study: Study, labels: pd.Series) -> Cohort:
    first = cohort.stages[0]
    outcome = cohort.outcome
    arm = torch.zeros_like(outcome.y, dtype=torch.long)
    arm[first.index] = first.arm
    rows = read_clusters(labels, arm, cohort.rows)
    stages = []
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


def _read_stage(
    study: Study, t: int, frame: pd.DataFrame, roles: Roles, rows: Rows, min_rows: int, tails: Tails
) -> Stage:
    n_rows = len(rows)
    group = rows.group
    device = rows.weight.device
    name = study.name("treatment", t)
    propensity = study.propensities[t]
    check_length(frame, t, n_rows)
    treatment = as_series(study.treatments[t], name, n_rows)
    table = frame if roles.table is None else as_frame(roles.table)
    index: Tensor | slice = slice(None)
    if study.eligible[t] is not None:
        chosen = np.flatnonzero(study.is_eligible(t, n_rows))
        frame = frame.iloc[chosen]
        treatment = treatment.iloc[chosen].infer_objects()
        table = table.iloc[chosen]
        propensity = study.take(chosen, n_rows).propensities[t]
        index = torch.from_numpy(chosen).to(device)
    if t > 0 and treatment.isna().any():
        raise InputError(
            Setting(name),
            f" is missing in {treatment.isna().sum()} rows. If these patients were not randomised again, mark those "
            "who were with eligible=[None, mask].",
        )
    arms = learn_arms(treatment, name, min_rows, group)
    codes = encode_arms(treatment, arms, name)
    arm = torch.from_numpy(codes).to(device)
    rows = rows.take(index)
    contraindications = read_contraindications(roles.ruled_out, arms.tolist(), table)
    ruled_out = ruled_out_arms(contraindications, table, group)
    known = None
    if propensity is not None:
        may_be_zero = ruled_out & (codes[:, None] != np.arange(len(arms)))
        chances = known_propensity(propensity, arms, may_be_zero, study.name("propensity", t))
        if study.groups is None:  # The test is for patients who were assigned one by one.
            check_propensity(chances, codes, arms, study.name("propensity", t), rows)
        known = torch.from_numpy(chances).to(device)
    rule_columns = read_rule_columns(roles.rule_columns, frame)
    costs = read_costs(roles.treatment_cost, arms.tolist(), table, device)
    encoder = Encoder.learn(frame, has_names(study.histories[t]), tails, group)
    return Stage(
        x=encoder.encode(frame).to(device),
        arm=arm,
        propensity=known,
        rows=rows,
        index=index,
        encoder=encoder,
        arms=arms,
        ruled_out=torch.from_numpy(ruled_out).to(device),
        contraindications=contraindications,
        rule_columns=rule_columns,
        costs=costs,
    )
