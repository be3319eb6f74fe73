"""A fitted rule in words and small tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sclearn_torch.data.inputs import listed
from sclearn_torch.rules.fitted import Fit, Rule
from sclearn_torch.runtime.display import Report, number

_MOST_ROWS = 12


class Summary(Report):
    """What ``summary()`` returns. Print it, or leave it as a notebook cell's last line."""

    def __init__(self, estimator: str, fit: Fit) -> None:
        self._estimator, self._fit = estimator, fit

    def _parts(self) -> list[str | pd.DataFrame]:
        fit = self._fit
        aim = "raise" if fit.greater_is_better else "lower"
        estimate = number(fit.quantile)
        if fit.support is not None:
            estimate += f" smoothed, {number(fit.ordinary_quantile)} ordinary"
        parts: list[str | pd.DataFrame] = [
            f"{self._estimator}: {aim} the {fit.tau:g}-quantile of the {fit.outcome} outcome, {fit.n_rows:,} patients",
            f"In-sample quantile under the rule: {estimate}. This is optimistic; evaluate or cross_evaluate gives "
            "an honest figure, and says whether personalising helps.",
        ]
        for t, rule in enumerate(fit.rules):
            parts += _describe(rule, f"Stage {t} rule" if len(fit.rules) > 1 else "Rule")
        return [*parts, *(f"Warning: {note}" for note in fit.warnings)] if fit.warnings else [*parts, "No warnings."]


def _describe(rule: Rule, name: str) -> list[str | pd.DataFrame]:
    received = np.sum(rule.overlap[0], axis=1)
    arms = pd.DataFrame(
        {
            "recommended": [f"{share:.1%}" for share in rule.shares],
            "received": [f"{count / received.sum():.1%}" for count in received],
            "propensity": [" to ".join(dict.fromkeys(f"{end:.2f}" for end in ends)) for ends in rule.propensity_range],
        },
        index=[f"arm {label}" for label in rule.arms],
    )
    parts = [*_formula(rule, name), arms]
    parts.append("Models: " + "; ".join(f"{role}: {model}" for role, model in rule.models.items()) + ".")
    parts.append(f"Overlap: {rule.n_clipped:,} of {received.sum():,} rows had a propensity small enough to be clipped.")
    if imputed := [f"{column.name} ({column.n_missing:,})" for column in rule.encoder.columns if column.n_missing]:
        parts.append(f"Missing values were imputed by the mean, with an indicator, in: {', '.join(imputed)}.")
    if skewed := [c.name for c in rule.encoder.columns if c.transform is not None and c.transform.kind == "compress"]:
        parts.append(f"Very skewed, so put on a log-like scale: {listed(skewed, most=20)}.")
    if constant := [column.name for column in rule.encoder.columns if not column.features]:
        parts.append(f"Not used, being constant or screened out: {listed(constant, most=20)}.")
    return parts


def _formula(rule: Rule, name: str) -> list[str | pd.DataFrame]:
    if max(rule.shares) == 1:
        return [f"{name}: arm {rule.arms[int(np.argmax(rule.shares))]} for every patient in the data ({rule.kind})."]
    if not rule.kind.startswith("linear"):
        shares = pd.Series(rule.importance, index=rule.encoder.names).nlargest(_MOST_ROWS)
        table = shares[shares > 0].map("{:.0%}".format).to_frame("importance")
        return [f"{name}: nonlinear ({rule.kind}). It depends most on:", table]
    slopes, intercept = rule.coefficients()
    table = pd.concat([pd.DataFrame([intercept], index=["(intercept)"]), slopes[(slopes != 0).any(axis=1)]]).map(number)
    if len(rule.arms) == 2:
        advice = f"give arm {rule.arms[1]} where this score is positive, else arm {rule.arms[0]}"
        return [f"{name}: {rule.kind}; {advice}.", table.set_axis(["coefficient"], axis=1)]
    return [
        f"{name}: {rule.kind}; give the arm with the highest score.",
        table.set_axis([f"arm {a}" for a in rule.arms], axis=1),
    ]
