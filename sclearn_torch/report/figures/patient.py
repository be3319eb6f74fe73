"""Figures of what is predicted for patients: one patient's page, and whether such predictions hold."""

from __future__ import annotations

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from sclearn_torch.classification.trees.decision import TreeDecision
from sclearn_torch.report.explanation import main_reasons, value_in_words
from sclearn_torch.report.figures.style import arm_colour, legend_below, text
from sclearn_torch.rules import outlook
from sclearn_torch.rules.explanation import Explanation
from sclearn_torch.rules.fitted import Fit

# The curves span these quantiles of the predicted outcome under the supported arms, and have _POINTS points.
_ENDS = [0.05, 0.95]
_POINTS = 200
_MOST_REASONS = 6
# Characters in a line of words, and in a bar's label.
_LINE = 42
_LABEL = 28


def draw_outlook(ax: Axes, fit: Fit, patient: outlook.Patients, advice: int) -> None:
    """Draw one patient's predicted chance of doing better than each outcome value, with a curve for each arm.

    A binary outcome has only one chance per arm, which is drawn as a bar.
    """
    chances = outlook.chances(fit, patient)[0].tolist()
    names = [f"{arm} (advised)" if code == advice else str(arm) for code, arm in enumerate(fit.rules[-1].arms)]
    figures = ["ruled out or unsupported" if np.isnan(chance) else _in_percent(chance) for chance in chances]
    title = text(f"Chance of {outlook.chance_in_words(fit)}")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(ylim=(0, 1.05), title="Among patients like this one")
    if fit.outcome == "binary":
        colours = [arm_colour(code) for code in range(len(names))]
        bars = ax.bar(range(len(names)), np.nan_to_num(chances), color=colours, tick_label=list(map(text, names)))
        ax.bar_label(bars, [textwrap.fill(figure, _LABEL // 2) for figure in figures])
        ax.set_ylabel(title)
        return
    values, curves, marked = _curves(fit, patient)
    for code, (name, figure, curve) in enumerate(zip(names, figures, curves, strict=True)):
        shown = curve if patient.is_supported[0, code] else np.full_like(curve, np.nan)
        style = {"linewidth": 3 if code == advice else 1.5, "marker": "." if fit.discrete_scale else ""}
        ax.plot(values, shown, color=arm_colour(code), label=text(f"{name}: {figure}"), **style)  # type: ignore[arg-type]
    ax.axvline(marked, color="0.3", linestyle="--", linewidth=1, label="the rule's threshold")
    words = fit.outcome_words
    if words.labels is not None:
        labels = [text(textwrap.fill(words.level(value), _LABEL)) for value in values]
        ax.set_xticks(values, labels, rotation=30, ha="right")
    better = f"this value or {'above' if fit.greater_is_better else 'below'}"
    if fit.outcome == "survival":
        better = f"{words.event_in_words(had=not fit.greater_is_better)} by then"
    is_unnamed_time = fit.outcome == "survival" and fit.outcome_name is None
    ax.set(xlabel="time" if is_unnamed_time else text(words.name), ylabel=text(f"chance of {better}"))
    legend_below(ax, title=title, fontsize=9, title_fontsize=9)


def _in_percent(chance: float) -> str:
    """Format a chance as a percentage, but never as 0% or 100%, since no model is certain of a patient."""
    return {"0%": "under 1%", "100%": "over 99%"}.get(shown := f"{chance:.0%}", shown)


def _curves(fit: Fit, patient: outlook.Patients) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a grid of outcome values, each arm's chance of each value or a better one, and the value to mark.

    The marked value is the one for which the outlook reports its chance.
    """
    prognosis = outlook.prognosis_of(fit)
    discrete_scale = fit.discrete_scale
    ends = prognosis.quantiles(patient.distributions, _ENDS)[0][patient.is_supported[0]].clamp(max=prognosis.high)
    marked = outlook.least_good_value(fit)
    reached = [marked, *ends.flatten().tolist()]
    values = thresholds = np.linspace(min(reached), max(reached), _POINTS)
    if discrete_scale is None and fit.greater_is_better and fit.outcome != "survival":
        thresholds = np.nextafter(values, -np.inf)  # So that "this value or above" includes a point mass.
    if discrete_scale is not None:
        values = (
            np.array(discrete_scale.values)
            if discrete_scale.values
            else np.unique(np.round(values / discrete_scale.step)) * discrete_scale.step
        )
        values = thresholds = values[values <= prognosis.high]
        if fit.greater_is_better and fit.outcome != "survival":
            thresholds = np.array([discrete_scale.bracket(value)[0] for value in values])
    above = prognosis.survival(patient.distributions, thresholds.tolist())[0].numpy()
    return values, above if fit.greater_is_better else 1 - above, marked


def draw_reasons(ax: Axes, explanation: Explanation) -> None:
    """Draw the largest contributions to the first patient's recommendation as bars.

    For a tree, a single-arm rule, or a patient for whom the preferred arm is barred, the reason is written in words.
    """
    arms = explanation.rule.arms
    advice = int(explanation.advice[0])
    alternative = int(explanation.alternative[0])
    ax.set_title(text(f"Why {arms[advice]}, and not {arms[alternative]}"))
    if isinstance(explanation.rule.decision, TreeDecision) or explanation.is_one_arm or explanation.barred_by.any():
        words = main_reasons(explanation, 1)[0][0]
        ax.text(0.05, 0.9, text(textwrap.fill(words, _LINE)), va="top", fontsize=11, transform=ax.transAxes)
        ax.set_axis_off()
        return
    parts = explanation.parts[0]
    order = [k for k in np.argsort(-np.abs(parts), kind="stable").tolist() if parts[k]]
    bars = [(value_in_words(explanation, 0, k), parts[k]) for k in order[:_MOST_REASONS]]
    if others := order[_MOST_REASONS:]:
        bars.append((f"{len(others)} more", parts[others].sum()))
    labels, sizes = zip(*bars, ("baseline, for any patient", explanation.baseline[0]), strict=True)
    colours = [arm_colour(advice if size > 0 else alternative) for size in sizes[:-1]]
    ticks = [text(textwrap.fill(label, _LABEL)) for label in labels]
    ax.barh(range(len(sizes)), sizes, color=[*colours, "0.6"], tick_label=ticks)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.invert_yaxis()
    reach = 1.1 * np.abs(sizes).max()
    ax.set(
        xlim=(-reach, reach), xlabel=text(f"\u2190 for {arms[alternative]}        for {arms[advice]} \u2192"), xticks=[]
    )


def draw_ranking(ax: Axes, ranking: pd.DataFrame) -> None:
    for number, (arm, rows) in enumerate(ranking.groupby(level="arm", sort=False), 1):
        errors = [rows["benefit"] - rows["low"], rows["high"] - rows["benefit"]]
        label = text(f"{arm} against {ranking.attrs['against']}")
        ax.errorbar(rows["predicted"], rows["benefit"], errors, fmt="o", color=arm_colour(number), label=label)
    middle = ranking["predicted"].mean()
    ax.axline((middle, middle), slope=1, color="0.5", linestyle="--", linewidth=1, label="as predicted")
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda share, _: f"{100 * share:z.3g}")
    ax.set(xlabel="predicted benefit, by fifths of the patients", ylabel="benefit found, with its interval")
    ax.set_title(text(f"Benefit in the chance of {ranking.attrs['chance']},\nin percentage points"))
    legend_below(ax)
