"""What a fit leaves behind: enough to predict and to describe the rule, and nothing about any one patient."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sclearn_torch.classification.decision import Decision, gradient_energy, margins_of, winners
from sclearn_torch.classification.features import LinearFeatures
from sclearn_torch.classification.trees.decision import Node, TreeDecision
from sclearn_torch.data.arms import label_array
from sclearn_torch.data.cohort import Stage
from sclearn_torch.data.encoder import Encoder
from sclearn_torch.data.outcomes import Support
from sclearn_torch.runtime.devices import CPU, full_precision, host
from sclearn_torch.runtime.reporting import reporting
from sclearn_torch.runtime.rows import Rows
from sclearn_torch.scores.weights import Weights

_ROWS_AT_ONCE = 2**18
# Enough to give the share on each arm to a tenth of a percent.
_SHARE_ROWS = 200_000


@dataclass(frozen=True)
class Rule:
    """One stage's rule, on the CPU.

    ``overlap`` counts patients by [arm whose propensity is binned, arm received, bin]. ``importance`` has one share
    per column of the user's table.
    """

    encoder: Encoder
    arms: list[Any]
    decision: nn.Module
    kind: str
    shares: list[float]
    importance: list[float]
    models: dict[str, str]
    overlap: list[list[list[int]]]
    propensity_range: list[list[float]]
    n_clipped: int

    @classmethod
    def of(
        cls,
        stage: Stage,
        weights: Weights,
        decision: nn.Module,
        kind: str,
        x: Tensor,
        rows: Rows,
        models: dict[str, str],
    ) -> Rule:
        """``x`` and ``rows`` are the stage's, on the decision function's device."""
        sample = rows.sample(_SHARE_ROWS, 0)
        given = winners(margins_of(decision, x[sample]))[:, None] == torch.arange(stage.n_arms, device=x.device)
        shares = host(rows.take(sample).mean(given.float()))
        importance = column_importance(decision, x, rows, stage.encoder) * float(shares.count_nonzero() > 1)
        return cls(
            stage.encoder,
            stage.arms.tolist(),
            copy.deepcopy(decision).to(CPU),
            kind,
            (shares / shares.sum()).tolist(),
            importance.tolist(),
            models,
            weights.histogram(stage).tolist(),
            weights.extremes(stage),
            weights.n_clipped,
        )

    @property
    def labels(self) -> NDArray[Any]:
        return label_array(self.arms)

    @property
    def tree(self) -> Node:
        """The root. A rule that gives everyone one arm is a single leaf, however it was found."""
        if isinstance(self.decision, TreeDecision):
            return self.decision.root
        if max(self.shares) < 1:
            raise ValueError("This rule is no tree. Fit a TreeLearner.")
        return Node(1.0, self.shares.index(1))

    def margins(self, X: Any, device_for: Callable[[int], torch.device], *, checked: bool = True) -> Tensor:
        """Shape (n, margins), on the CPU. ``device_for`` says where to work on so many rows.

        Unless ``checked``, the rows are not real patients, and values unlike those in fit draw no warning.
        """
        frame = self.encoder.select(X)
        device = device_for(len(frame))
        decision = self.decision if device == CPU else copy.deepcopy(self.decision).to(device)
        with reporting(progress=False, shared=True), full_precision():
            if checked:
                self.encoder.check(frame)
            parts = (
                self.encoder.encode(frame.iloc[i : i + _ROWS_AT_ONCE]) for i in range(0, len(frame), _ROWS_AT_ONCE)
            )
            found = [margins_of(decision, part.to(device)).to(CPU) for part in parts]
        margins = (
            torch.cat(found) if found else torch.zeros(0, 1 if len(self.arms) == 2 else len(self.arms), device=CPU)
        )
        if not margins.isfinite().all():
            count = int((~margins.isfinite()).any(dim=1).sum())
            raise ValueError(
                f"The decision function is not finite for {count} rows of X. Check their values and units."
            )
        return margins

    def coefficients(self) -> tuple[pd.DataFrame, NDArray[np.float64]]:
        """A linear rule's slopes (features, margins) and intercepts, in the user's own units."""
        decision = self.decision
        if not isinstance(decision, Decision) or not isinstance(decision.features, LinearFeatures):
            raise AttributeError(
                "Only a linear rule has coefficients. Use kernel='linear', or see variable_importance_."
            )
        bias = host(decision.bias).numpy().copy()
        fitted = np.zeros((max(len(self.encoder.owners), 1), len(bias)))
        fitted[decision.features.columns] = host(decision.weight).numpy()
        slopes: dict[str, NDArray[np.float64]] = {}
        rows = iter(fitted)
        for column in self.encoder.columns:
            if not column.features:
                slopes[column.name] = np.zeros_like(bias)
            for name, (_, _, mean, scale) in zip(column.feature_names, column.features, strict=True):
                slopes[name] = next(rows) / scale
                bias -= slopes[name] * mean
        return pd.DataFrame.from_dict(slopes, orient="index"), bias


def column_importance(decision: nn.Module, x: Tensor, rows: Rows, encoder: Encoder) -> NDArray[np.float64]:
    """Shares that add up to one, or zero: of the root-mean-square gradient, or of the patients whom a tree asks."""
    if isinstance(decision, TreeDecision):
        asked = [(node.question.name, node.share) for node in decision.root.walk() if node.question is not None]
        size = np.array([sum(share for about, share in asked if about == name) for name in encoder.names], dtype=float)
    else:
        energy = host(gradient_energy(decision, x, rows)).numpy()[: len(encoder.owners)]
        size = np.sqrt(np.bincount(np.array(encoder.owners, dtype=np.int64), energy, minlength=len(encoder.columns)))
    return size / (size.sum() or 1.0)


@dataclass(frozen=True)
class Fit:
    """``fingerprint`` is a hash of the training outcomes, by which ``evaluate`` recognises them."""

    rules: list[Rule]
    tau: float
    greater_is_better: bool
    quantile: float
    ordinary_quantile: Any
    outcome: str
    support: Support | None
    n_rows: int
    history: list[dict[str, Any]]
    warnings: list[str]
    fingerprint: str
    outcome_name: str | None = None
    # Patients per arm whose outcome was missing, at the first stage; and the number of groups.
    n_missing: list[int] | None = None
    n_groups: int | None = None
    # Per arm, and the limit on their mean.
    costs: list[float] | None = None
    budget: float | None = None
    # Set where the mean was what was sought.
    mean: float | None = None
    floor: Any = None
    # The outcome's categories, lowest first, where it was given as such.
    labels: list[Any] | None = None
