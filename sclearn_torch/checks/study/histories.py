"""The check that each later stage's table records the earlier treatments.

A later stage's outcome model passes the effect of an earlier treatment back to that treatment's stage. If the model
cannot see the treatment, it takes the effect for noise, and the earlier rule is learned with little or no signal.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from sclearn_torch.checks.study.inputs import Inputs
from sclearn_torch.data.cohort import Stage
from sclearn_torch.runtime.findings import Findings, serious
from sclearn_torch.runtime.messages import Setting

_NO_ARM = -1


def earlier_treatments_are_absent(inputs: Inputs) -> Findings:
    stages = inputs.cohort.stages
    for earlier, later in combinations(range(len(stages)), 2):
        arm = np.full(len(inputs.cohort.rows), _NO_ARM)
        arm[stages[earlier].positions] = stages[earlier].arm.cpu().numpy()
        if not _tells_arms_apart(stages[later], arm[stages[later].positions], stages[earlier].n_arms):
            yield serious(
                "an earlier treatment is not in a later table",
                "No column of ",
                Setting(inputs.study.name("X", later)),
                f" shows which arm each patient had at stage {earlier}, so that stage's rule can be badly wrong. Add ",
                Setting(inputs.study.name("treatment", earlier)),
                " to the table as a column.",
            )


def _tells_arms_apart(stage: Stage, arm: NDArray[np.int64], n_arms: int) -> bool:
    """Whether, for every two earlier arms, some feature's ranges in their patients do not overlap.

    That holds for labels, codes, indicators and doses alike. It also holds if nobody of one arm reached the ``stage``.
    """
    x = stage.x.cpu().numpy()
    on_arm = [(arm == code)[:, None] for code in range(n_arms)]
    lows = np.array([x.min(axis=0, where=rows, initial=np.inf) for rows in on_arm])
    highs = np.array([x.max(axis=0, where=rows, initial=-np.inf) for rows in on_arm])
    lows = np.min(stage.rows.group.gather(lows), axis=0)
    highs = np.max(stage.rows.group.gather(highs), axis=0)
    pairs = combinations(range(n_arms), 2)
    return all(((highs[one] < lows[other]) | (highs[other] < lows[one])).any() for one, other in pairs)
