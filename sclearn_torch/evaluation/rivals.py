"""The ways of treating that a rule is set beside, and which of them it has to beat."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from sclearn_torch.data.costs import is_within
from sclearn_torch.evaluation.curves import Curves, Policy
from sclearn_torch.rules.names import LOTTERY, OBSERVED, RULE, WHERE_SUPPORTED
from sclearn_torch.scores.scorer import chosen
from sclearn_torch.support.restrictions import barred_arms


@dataclass(frozen=True)
class Lineup:
    """``policies`` are the rows of the table, the rule first. The verdict is about the ``rivals`` among them.

    A single arm without support for everyone is ``unknowable``, and its version for those with support stands in.
    """

    policies: dict[str, Policy]
    rivals: list[str]
    unknowable: list[str]

    @classmethod
    def of(cls, curves: Curves, rule: list[Tensor], budget: float | None) -> Lineup:
        stages = curves.cohort.stages
        policies: dict[str, Policy] = {}
        stand_ins: dict[str, Policy] = {}
        unknowable = []
        for arms in product(*(range(stage.n_arms) for stage in stages)):
            labels = (str(stage.arms[arm]) for stage, arm in zip(stages, arms, strict=True))
            name = f"everyone on {' then '.join(labels)}"
            policies[name] = [_where_open(arm, rule[t], stages[t].ruled_out) for t, arm in enumerate(arms)]
            supported = [_where_open(arm, rule[t], _closed(curves, t)) for t, arm in enumerate(arms)]
            if not same_policy(policies[name], supported) and not same_policy(policies[name], rule):
                unknowable.append(name)
                stand_ins[f"{name} {WHERE_SUPPORTED}"] = supported
        policies.update(stand_ins)
        rivals = [name for name in policies if name not in unknowable]
        if budget is not None:
            policies[LOTTERY] = lottery(curves, rule)
            rivals = [*(name for name in rivals if is_within(cost_of(curves, policies[name]), budget)), LOTTERY]
        return cls({RULE: rule, **policies, OBSERVED: None}, rivals, unknowable)


def same_policy(first: Policy, second: Policy) -> bool:
    return first is not None and second is not None and all(map(torch.equal, first, second))


def cost_of(curves: Curves, policy: Policy) -> float:
    """The mean cost per patient."""
    stage = curves.cohort.stages[0]
    assert stage.costs is not None
    return float(curves.rows.mean(chosen(stage.costs.amounts, stage.arm if policy is None else policy[0])))


def lottery(curves: Curves, rule: list[Tensor]) -> list[Tensor]:
    """Arms drawn at random with the rule's own shares, among those that are open to the patient.

    Where that costs more or less than the rule does, the shares move towards the cheapest or the dearest arm.
    """
    n_arms, closed = curves.cohort.stages[0].n_arms, _closed(curves, 0)
    shares = curves.rows.mean(one_hot(rule[0], n_arms).double())
    if int(shares.count_nonzero()) == 1:
        return rule
    single_arms = [_where_open(arm, rule[0], closed) for arm in range(n_arms)]
    costs = shares.new_tensor([cost_of(curves, [arms]) for arms in single_arms])
    drawn_cost, wanted_cost = float(shares @ costs), cost_of(curves, rule)
    if not (is_within(drawn_cost, wanted_cost) and is_within(wanted_cost, drawn_cost)):
        extreme = costs.argmin() if wanted_cost < drawn_cost else costs.argmax()
        way = ((wanted_cost - drawn_cost) / (costs[extreme] - drawn_cost)).nan_to_num().clamp(0, 1)
        shares = torch.lerp(shares, one_hot(extreme, n_arms).double(), way)
    chances = shares.new_zeros(len(rule[0]), n_arms)
    for share, arms in zip(shares, single_arms, strict=True):
        chances += share * one_hot(arms, n_arms)
    return [chances]


def _closed(curves: Curves, t: int) -> Tensor:
    return barred_arms(curves.cohort.stages[t].ruled_out, curves.unsupported[t])


def _where_open(arm: int, rule: Tensor, closed: Tensor) -> Tensor:
    """That arm; where it is ``closed``, the rule's; and where that is closed too, the first that is open.

    So the rule gains nothing on a rival merely by knowing what to give in the arm's place.
    """
    substitute = torch.where(chosen(closed, rule), closed.byte().argmin(dim=1), rule)
    return torch.where(closed[:, arm], substitute, arm)
