"""Search for a box, such as "age > 70 and egfr < 45", in which hardly anyone had an arm.

Every pair of conditions on a grid is counted. The most promising pairs are then improved one condition at a time, with
each edge placed exactly.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sclearn_torch.support.evidence import Patients, surprise
from sclearn_torch.support.regions import Condition, Region, inside

# The grid's cuts are at these quantiles. They are closer in the tails, where contraindications lie.
_LEVELS = np.array([0.02, 0.05, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5, 0.6, 0.7, 0.78, 0.85, 0.9, 0.95, 0.98])
# The quantiles are those of at most so many of the first process's rows.
_QUANTILE_ROWS = 2000
# Counting pairs takes time in the square of the cuts, so only so many are kept: those that part the arms most.
_MOST_CUTS = 256
# The pairs that are improved: so many of the emptiest, and as many of those that lack most recipients.
_N_STARTS = 2
# A longer description could not be read, and would seldom repay its cost.
_MOST_CONDITIONS = 3


def best_box(patients: Patients) -> Region:
    """The box with the most evidence of being a gap, which may be very little."""
    boxes = [_improved(start, patients) for start in [[], *_promising_pairs(patients)]]
    return max(boxes, key=patients.evidence)


def _improved(box: Region, patients: Patients) -> Region:
    """Replace, drop or add one condition at a time, while that adds evidence."""
    evidence = -np.inf
    while True:
        shorter = [box[:j] + box[j + 1 :] for j in range(len(box))]
        unfinished = shorter if len(box) == _MOST_CONDITIONS else [*shorter, box]
        candidates = [*filter(None, shorter), *(_closed(others, patients) for others in unfinished)]
        evidences = [patients.evidence(candidate) for candidate in candidates]
        if max(evidences) <= evidence:
            return box
        evidence = max(evidences)
        box = candidates[evidences.index(evidence)]


def _closed(others: Region, patients: Patients) -> Region:
    """With the further condition that leaves the surest gap."""
    members = inside(others, patients.x)
    x = patients.x[members]
    candidate, cut = patients.best_edge(torch.cat([x, -x], dim=1), patients.had[members])
    is_below, feature = divmod(candidate, x.shape[1])
    return [*others, Condition([feature], [-1.0 if is_below else 1.0], cut)]


def _promising_pairs(patients: Patients) -> list[Region]:
    features, cuts = _grid(patients)
    above = (patients.x[:, features] > cuts).float()
    everyone = _quadrants(above, patients)
    recipients = _quadrants(above[patients.had], patients)
    pairs = []
    emptiness = patients.surprise_of_gap(everyone, recipients)
    scarcity = surprise(everyone, recipients, patients.share)
    for measure in (emptiness, scarcity):
        surprises = patients.group.agreed(measure.triu())
        for position in surprises.flatten().topk(min(_N_STARTS, surprises.numel())).indices.tolist():
            first_side, second_side, first, second = np.unravel_index(position, surprises.shape)
            sides = {int(first): first_side, int(second): second_side}
            pair = [_side_of(int(features[j]), float(cuts[j]), is_above=bool(side)) for j, side in sides.items()]
            if pair not in pairs:
                pairs.append(pair)
    return pairs


def _side_of(feature: int, cut: float, *, is_above: bool) -> Condition:
    if is_above:
        return Condition([feature], [1.0], cut)
    just_above = np.nextafter(np.float32(cut), np.float32(np.inf))
    return Condition([feature], [-1.0], -float(just_above))


def _grid(patients: Patients) -> tuple[Tensor, Tensor]:
    """The feature and the value of each cut."""
    x, group = patients.x, patients.group
    spaced = x[:: len(x) // _QUANTILE_ROWS + 1] if len(x) else x.new_zeros(1, x.shape[1])
    ranks = (_LEVELS * len(spaced)).astype(int).tolist()
    quantiles = group.agreed(spaced.sort(dim=0).values[ranks])
    is_new = quantiles.diff(dim=0, prepend=quantiles[:1] - 1) > 0
    features = is_new.nonzero()[:, 1]
    cuts = quantiles[is_new]
    if len(cuts) <= _MOST_CUTS:
        return features, cuts
    above = x[:, features] > cuts
    counts = group.sum(torch.stack([above.sum(dim=0), above[patients.had].sum(dim=0)])).double()
    n_patients, n_recipients = patients.counts
    scarce_above = surprise(counts[0], counts[1], patients.share)
    scarce_below = surprise(n_patients - counts[0], n_recipients - counts[1], patients.share)
    parting = torch.maximum(scarce_above, scarce_below)
    kept = group.agreed(parting).topk(_MOST_CUTS).indices
    return features[kept], cuts[kept]


def _quadrants(above: Tensor, patients: Patients) -> Tensor:
    """From indicators (rows, cuts) to counts by [side of one cut, side of another, the one, the other]; 1 is above."""
    both = patients.group.sum(above.T @ above)
    (total,) = patients.group.add(len(above))
    first = both.diagonal()[:, None]
    second = both.diagonal()[None, :]
    first_below = torch.stack([total - first - second + both, second - both])
    first_above = torch.stack([first - both, both])
    return torch.stack([first_below, first_above])
