"""Doubly robust scores for every stage, computed backwards from the outcome.

psi(a, q) = g + I(A = a) / pi * (V - g). At the last stage V is the exceedance J(q) and g the outcome model; before
it, V is the next stage's psi under its rule and g a regression. A single-stage study is the case with no "before".

References
----------
The paper's equation (3).
Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some regressors are not always observed.
JASA 89, 846-866.
Bang and Robins (2005). Doubly robust estimation in missing data and causal inference models. Biometrics 61, 962-973.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sclearn_torch.data.cohort import Cohort, Stage
from sclearn_torch.data.inputs import check_choice
from sclearn_torch.nuisance.choice import FORMS, TIME_FORMS, fit_outcome, fit_propensity
from sclearn_torch.nuisance.regression import Regression
from sclearn_torch.runtime.devices import host
from sclearn_torch.runtime.reporting import tick, warn
from sclearn_torch.scores.censored import Censored
from sclearn_torch.scores.outcomes import SMOOTHINGS, Exceedance, Smoothed
from sclearn_torch.scores.ties import spread_thresholds


@dataclass(frozen=True)
class Models:
    """The estimator's settings for nuisance models, already checked."""

    outcome: Any = "auto"
    propensity: Any = "auto"
    censoring: Any = "auto"
    smoothing: str = "linear"
    min_propensity: float = 0.01


class Scores(NamedTuple):
    """psi = model + residual, each (n, arms)."""

    model: Tensor
    residual: Tensor


class Values(NamedTuple):
    """What each patient is worth from some stage on, shape (n,).

    ``honest`` is doubly robust. ``smooth`` has its residual terms shrunk as the classifiers' were; being less noisy,
    it is what the stage before regresses on. ``model`` is g where it is known without a regression.
    """

    honest: Tensor
    smooth: Tensor
    model: Tensor | None = None


class Weights(nn.Module):
    """I(A = a) / pi(a | X) for one stage, shape (n, arms), with poor overlap clipped."""

    def __init__(self, stage: Stage, models: Models) -> None:
        super().__init__()
        chances, self.description = fit_propensity(stage, models.propensity)
        floor, group = models.min_propensity, stage.rows.group
        self.n_clipped = int(group.sum((chances < floor).any(dim=1).sum()))
        if self.n_clipped:
            warn(
                f"Poor overlap: in {self.n_clipped} of {stage.rows.total} rows an arm's propensity is below "
                f"min_propensity={floor:g} and was clipped. For such patients the rule rests on the outcome model; "
                "consider keeping only patients who could have had every arm."
            )
        self.chances = chances
        received = stage.arm[:, None] == torch.arange(stage.n_arms, device=chances.device)
        self.inverse = received / chances.clamp(min=floor)

    def extremes(self, stage: Stage) -> list[list[float]]:
        """Each arm's smallest and largest propensity."""
        low, high = np.stack(stage.rows.group.gather(host(torch.stack(self.chances.aminmax(dim=0))).numpy()), axis=1)
        return np.column_stack([low.min(axis=0), high.max(axis=0)]).tolist()

    def histogram(self, stage: Stage, n_bins: int = 20) -> np.ndarray:
        """Patients by [arm whose propensity is binned, arm received, bin]."""
        cells = stage.arm * n_bins + (self.chances.T * n_bins).long().clamp(max=n_bins - 1)
        counts = torch.stack([torch.bincount(row, minlength=stage.n_arms * n_bins) for row in cells])
        return host(stage.rows.group.sum(counts)).long().view(stage.n_arms, stage.n_arms, n_bins).numpy()


class Scorer(nn.Module):
    """All the nuisance modules of a cohort. They are fitted once and serve every threshold and quantile level."""

    def __init__(self, cohort: Cohort, models: Models) -> None:
        super().__init__()
        self.cohort, self.smoothing = cohort, models.smoothing
        outcome, last = cohort.outcome, cohort.stages[-1]
        tick("propensity model")
        self.weights = [Weights(stage, models) for stage in cohort.stages]
        tick("outcome model")
        if outcome.event is None:
            self.exact = Exceedance(outcome.y, fit_outcome(last, outcome, models.outcome))
        else:
            self.exact = Censored(last, outcome, models.outcome, models.censoring)
        self.exceedance = (
            self.exact if outcome.support is None else Smoothed(self.exact, outcome.support, models.smoothing)
        )
        self.form = models.outcome if models.outcome in ("linear", "constant") else "auto"
        self.regressions = [Regression(stage, self.form) for stage in cohort.stages[:-1]]
        self._overall_regressions = [Regression(stage, self.form) for stage in cohort.stages[:-1]]
        self._registered = nn.ModuleList([*self.weights, *self.regressions])

    def final(self, threshold: float, *, smoothed: bool = True) -> Values:
        """The values after the last stage."""
        observed, model = (self.exceedance if smoothed else self.exact)(threshold)
        return Values(observed, observed, model)

    @cached_property
    def overall(self) -> Values:
        """The values after the last stage, averaged over thresholds across the outcome's range."""
        observed: Any = 0.0
        model: Any = 0.0
        for threshold, share in spread_thresholds(self.cohort, self.exact.ceiling).items():
            own, modelled = self.exact(threshold)
            observed, model = observed + share * own, model + share * modelled
        return Values(observed, observed, model)

    def scores(self, t: int, after: Values, *, retune: bool = False, overall: bool = False) -> Scores:
        """Values that stem from ``overall`` have regressions of their own."""
        index, model = self.cohort.stages[t].index, after.model
        if model is None:
            regression = (self._overall_regressions if overall else self.regressions)[t]
            if retune:
                regression.tune(after.smooth[index])
            model = regression(after.smooth[index])
        return Scores(model, self.weights[t].inverse * (after.honest[index, None] - model))

    def step_back(self, t: int, after: Values, scores: Scores, shares: Tensor, shrinkage: float) -> Values:
        """The values before stage ``t`` when arms are given with probabilities ``shares``, (n, arms) or (n,) codes.

        Patients who did not face the decision keep their values.
        """
        model, residual = (
            (part * shares).sum(dim=1) if shares.ndim == 2 else part.gather(1, shares[:, None])[:, 0] for part in scores
        )
        honest, smooth, index = model + residual, model + shrinkage * residual, self.cohort.stages[t].index
        if isinstance(index, slice):
            return Values(honest, smooth)
        return Values(after.honest.index_copy(0, index, honest), after.smooth.index_copy(0, index, smooth))

    def follow(self, final: Values, rule: Callable[[int, Scores], Tensor], *, retune: bool = False) -> Tensor:
        """Each patient's doubly robust value under a fixed rule, which gives a stage's arms."""
        values = final
        for t in reversed(range(len(self.cohort.stages))):
            scores = self.scores(t, values, retune=retune)
            values = self.step_back(t, values, scores, rule(t, scores), 0.0)
        return values.honest

    def covariates(self, t: int) -> list[int]:
        """The covariates that matter in stage ``t``'s outcome model."""
        return self.regressions[t].covariates if t < len(self.regressions) else self.exact.model.covariates

    def describe(self, t: int) -> dict[str, str]:
        outcome = self.regressions[t] if t < len(self.regressions) else self.exact.model
        names = {"propensity": self.weights[t].description, "outcome": outcome.description}
        if isinstance(self.exact, Censored):
            names["censoring"] = "none needed" if self.exact.censoring is None else self.exact.censoring.description
        return names


def read_models(settings: Mapping[str, Any], survival: bool, default: str = "auto") -> Models:
    """Check the nuisance settings; ``default`` stands for a model that is None or absent."""
    chosen = {}
    for name in ("outcome", "propensity", "censoring"):
        value = settings.get(f"{name}_model")
        if name == "censoring" and value is not None and not survival:
            raise ValueError("censoring_model applies only to a censored outcome. Pass event=, or leave it out.")
        chosen[name] = value = default if value is None else value
        method = {"propensity": "predict_proba", "outcome": None if survival else "predict"}.get(name)
        if not isinstance(value, nn.Module) and not (method and hasattr(value, method)):
            own = "a torch module" + (f" or a scikit-learn model with {method}" if method else "")
            check_choice(
                f"{name}_model (unless {own})", value, TIME_FORMS if survival and name != "propensity" else FORMS
            )
    smoothing, floor = settings.get("smoothing") or "linear", settings.get("min_propensity", Models.min_propensity)
    check_choice("smoothing", smoothing, SMOOTHINGS)
    if not isinstance(floor, Real) or not 0 < float(floor) < 0.5:
        raise ValueError(f"min_propensity must lie strictly between 0 and 0.5, not {floor!r}.")
    return Models(**chosen, smoothing=smoothing, min_propensity=float(floor))
