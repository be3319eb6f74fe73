"""Cut a very wide table to the columns that show a link to the outcome or to the arm.

References
----------
Fan and Lv (2008). Sure independence screening for ultrahigh dimensional feature space. JRSS B 70, 849-911.
Belloni, Chernozhukov and Hansen (2014). Inference on treatment effects after selection among high-dimensional
controls. Review of Economic Studies 81, 608-650.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sclearn_torch.data.cohort import Cohort, Stage
from sclearn_torch.data.inputs import listed
from sclearn_torch.nuisance.basis import arm_codes
from sclearn_torch.nuisance.screening import LIMIT, chi_square, normal_scores, residual
from sclearn_torch.runtime.devices import blocks
from sclearn_torch.runtime.reporting import warn

# Tables with more features than this are screened: the models' cost grows with the cube of their number.
MAX_FEATURES = 300
# Besides those that pass a test, the strongest column is kept for every so many rows. Columns picked from noise look
# like signal even to a cross-fitted model, and so few cannot mislead it.
_ROWS_PER_COLUMN = 200
# Passes, each on the residuals of the columns that passed before.
_PASSES = 3
_ROWS = (20_000, 50)


def screened(cohort: Cohort, kept: Collection[str] = ()) -> Cohort:
    """The columns named in ``kept``, and in ``rule_columns``, always stay."""
    if all(stage.x.shape[1] <= MAX_FEATURES for stage in cohort.stages):
        return cohort
    outcome = cohort.outcome
    signal = normal_scores(outcome.y, outcome.ordered, cohort.rows.group)
    signals = torch.stack([signal] if outcome.event is None else [signal, outcome.event.double()], dim=1)
    if outcome.seen is not None:
        signals = torch.cat([signals * outcome.seen[:, None], outcome.seen[:, None].double()], dim=1)
    stages = [_screened(s, signals[s.index], kept) if s.x.shape[1] > MAX_FEATURES else s for s in cohort.stages]
    return replace(cohort, stages=stages)


def _screened(stage: Stage, signals: Tensor, kept: Collection[str]) -> Stage:
    strength, owners = _strengths(stage, signals).numpy(), np.array(stage.encoder.owners)
    count = max(int((strength > 1).sum()), math.ceil(stage.rows.total / _ROWS_PER_COLUMN))
    ranked = dict.fromkeys(owners[np.argsort(-strength, kind="stable")[: min(count, MAX_FEATURES)]].tolist())
    columns = stage.encoder.columns
    ranked.update(
        dict.fromkeys(j for j, column in enumerate(columns) if column.name in (*kept, *(stage.rule_columns or [])))
    )
    warn(
        f"X is too wide to model whole, so only the {len(ranked)} of its {len(columns):,} columns with the clearest "
        f"link to outcome or arm are used: {listed(columns[j].name for j in ranked)}. Weak or purely joint effects "
        f"of the others are missed; to choose for yourself, pass at most {MAX_FEATURES} columns or categories."
    )
    encoder = replace(
        stage.encoder, columns=[c if j in ranked else replace(c, features=[]) for j, c in enumerate(columns)]
    )
    return replace(stage, x=stage.x[:, np.flatnonzero(np.isin(owners, list(ranked))).tolist()], encoder=encoder)


def _strengths(stage: Stage, signals: Tensor) -> Tensor:
    """Each feature's largest chi-square, as a line or a parabola, over the one that chance reaches about once."""
    sample = stage.rows.sample(*_ROWS)
    x, signals, rows = stage.x[sample], signals[sample], stage.rows.take(sample)
    codes = arm_codes(stage.n_arms, x)[stage.arm[sample]]
    bar, strength = 2 * math.log(x.shape[1] * stage.n_arms), None
    known = codes[:, :1]
    for _ in range(_PASSES):
        outcomes = residual((known[:, :, None] * codes[:, None]).flatten(1), signals, rows)
        probes = torch.cat([(outcomes[:, :, None] * codes[:, None]).flatten(1), residual(known, codes[:, 1:], rows)], 1)
        probes, found = probes * rows.weight[:, None], []
        for columns in blocks(x.shape[1], rows.total // _ROWS_PER_COLUMN, x.device):
            line = x[:, columns].double().clamp(-LIMIT, LIMIT)
            shapes = (line, line**2 - rows.mean(line**2))
            found.append(torch.cat([chi_square(s.T @ probes, s.T**2 @ probes**2, rows) for s in shapes], 1).amax(dim=1))
        strength = torch.cat(found) / bar if strength is None else torch.maximum(strength, torch.cat(found) / bar)
        passed = strength.topk(min(int((strength > 1).sum()), MAX_FEATURES // stage.n_arms)).indices
        known = torch.cat([codes[:, :1], x[:, passed.tolist()].double()], dim=1)
    assert strength is not None
    return strength
