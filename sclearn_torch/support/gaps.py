"""Find each arm's gaps: the kinds of patient of whom hardly anyone had it.

Wherever the chance of an arm drifts low, some region is empty of it by luck, and its patients still have recipients
close by. So an empty region is a gap only if it is also

- sudden: the drift among all other patients predicts many recipients in it; or
- deep: it is large, and the arm is rarer in it than any weight could make up for.

References
----------
van der Laan and Petersen (2007). Causal effect models for realistic individualized treatment and intention to treat
rules. International Journal of Biostatistics 3(1), article 3.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from sclearn_torch.data.clusters import design_effect_within
from sclearn_torch.data.cohort import Stage
from sclearn_torch.support.boxes import best_box
from sclearn_torch.support.drift import best_score, smooth_chances
from sclearn_torch.support.evidence import LEAST_EVIDENCE, RARER, Patients, surprise
from sclearn_torch.support.regions import Gap, Region, inside
from sclearn_torch.support.words import in_words

# The floor and growth of the sample that is searched; see Rows.sample. What it shows is confirmed on all rows.
_SEARCHED_ROWS = (20_000, 50)
# An arm with at most so many recipients has all of them in that sample.
_FEW_RECIPIENTS = 5000
# More gaps than this for one arm could not be read. Any further ones are left to the propensity model.
_MOST_GAPS = 8
# The evidence that a sudden gap needs against the drift. It has already passed the stricter test against chance.
_SUDDEN_EVIDENCE = 2.0
# A deep gap has at most one recipient in 200, and holds at least 100 patients and a hundredth of all.
_DEEP_RATE = 1 / 200
_DEEP_PATIENTS = 100
_DEEP_SHARE = 0.01
# Patients are at the low end of a drift where their chance of the arm is below this part of its overall share.
_LOW_END = 0.5


def find_gaps(stage: Stage, received: Tensor, ruled_out: Tensor, *, scores: bool) -> list[Gap]:
    """``received`` and ``ruled_out`` are (n, arms). With ``scores``, a gap may be the end of a linear score."""
    return [gap for arm in range(stage.n_arms) for gap in _Search(stage, arm, received, ruled_out, scores).gaps()]


class _Search:
    """For one arm. ``pool`` marks the patients who may have it, and who are in none of the gaps found so far."""

    def __init__(self, stage: Stage, arm: int, received: Tensor, ruled_out: Tensor, scores: bool) -> None:
        self.stage, self.arm, self.scores = stage, arm, scores
        self.everyone = Patients(stage.x, received[:, arm], stage.rows.group)
        self.eligible = ~ruled_out[:, arm]
        self.pool = self.eligible.clone()
        is_rare = self.everyone.counts[1] <= _FEW_RECIPIENTS
        self.sampled = torch.zeros_like(self.pool)
        self.sampled[stage.rows.sample(*_SEARCHED_ROWS, always=self.everyone.had if is_rare else None)] = True

    def gaps(self) -> list[Gap]:
        found: list[Gap] = []
        while len(found) < _MOST_GAPS and (regions := self._next_gaps()):
            for region in regions:
                pool = self.everyone.take(self.pool)
                # A box and a score may describe the same patients.
                patients, recipients = pool.tally(inside(region, pool.x))
                if surprise(patients, recipients, pool.share) >= LEAST_EVIDENCE:
                    found.append(self._described(region))
                    self.pool &= ~inside(found[-1].region, self.stage.x)
        return found

    def _next_gaps(self) -> list[Region]:
        """The best box and the best score, as far as they are gaps; the surer first."""
        sample = self.everyone.take(self.pool & self.sampled)
        if not 0 < sample.share < 1:
            return []
        candidates = [best_box(sample), best_score(sample) if self.scores else None]
        empty = [region for region in candidates if region and sample.evidence(region) >= LEAST_EVIDENCE]
        empty.sort(key=sample.evidence, reverse=True)
        gaps = [self._if_sudden(region, sample) or self._if_deep(region) for region in empty]
        if empty and not any(gaps):
            # The low end of a drift may have outshone a smaller, sudden gap.
            likelier = sample.take(smooth_chances(sample, sample.x) >= _LOW_END * sample.share)
            gaps = [self._if_sudden(best_box(likelier), sample)] if 0 < likelier.share < 1 else []
        return [gap for gap in gaps if gap]

    def _if_sudden(self, region: Region, sample: Patients) -> Region | None:
        if sample.evidence(region) < LEAST_EVIDENCE:
            return None
        members = inside(region, sample.x)
        patients, recipients = sample.tally(members)
        chances = smooth_chances(sample.take(~members), sample.x[members])
        expected = sample.group.sum(chances.sum())
        against_drift = float(sample.group.agreed(surprise(patients, recipients, float(expected / patients))))
        if against_drift - sample.cost(region) < _SUDDEN_EVIDENCE or recipients * RARER > expected:
            return None
        return self._confirmed(region, self.everyone.take(self.pool))

    def _if_deep(self, region: Region) -> Region | None:
        pool = self.everyone.take(self.pool)
        deepest = self._confirmed(region, replace(pool, rarer=max(RARER, pool.share / _DEEP_RATE)))
        if deepest is None:
            return None
        size = float(pool.tally(inside(deepest, pool.x))[0])
        return deepest if size >= max(_DEEP_PATIENTS, _DEEP_SHARE * self.stage.rows.total) else None

    def _confirmed(self, region: Region, pool: Patients) -> Region | None:
        """With its edges placed on all rows, if it is still a gap there once groups are allowed for."""
        region = pool.with_best_edges(region)
        members = inside(region, self.stage.x) & self.pool
        design_effect = design_effect_within(self.stage.rows, members, self.everyone.had)
        cost = pool.cost(region)
        if (pool.evidence(region) + cost) / design_effect - cost < LEAST_EVIDENCE:
            return None
        # A condition that every patient meets says nothing.
        return [each for each in region if pool.tally(~each.holds(pool.x))[0] > 0]

    def _described(self, region: Region) -> Gap:
        encoder = self.stage.encoder
        region, words = in_words(region, self.everyone.take(self.pool), encoder)
        columns = [encoder.source(feature)[0].name for condition in region for feature in condition.features]
        n_patients, n_recipients = self.everyone.tally(inside(region, self.stage.x) & self.eligible).long().tolist()
        return Gap(self.arm, region, words, list(dict.fromkeys(columns)), n_patients, n_recipients)
