"""An evaluation as one page of HTML, for a reader who does not code. All of the user's text is escaped."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from sclearn_torch.classification.trees.decision import TreeDecision
from sclearn_torch.evaluation.balance import AFTER, NEGLIGIBLE
from sclearn_torch.evaluation.context import Context, Overlap
from sclearn_torch.evaluation.wording import Wording
from sclearn_torch.rules.scale import Scale
from sclearn_torch.rules.summary import formula
from sclearn_torch.runtime.display import as_html, labelled
from sclearn_torch.runtime.findings import note
from sclearn_torch.runtime.reporting import record
from sclearn_torch.runtime.version import __version__

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: 0.5rem; }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #d5dae0; }
.verdict { font-size: 1.15rem; padding: 0.2rem 1rem; background: #f1f3f5; border-left: 6px solid #6b7580; }
.verdict.helps { background: #ebf6ee; border-color: #2b7a45; }
.warning { padding: 0.1rem 1rem; margin: 0.5rem 0; background: #fff6e0; border-left: 6px solid #c98a00; }
.scroll { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 0.92rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.7rem; border-bottom: 1px solid #e3e7eb; text-align: right; }
td { white-space: nowrap; }
tbody th { text-align: left; }
pre { background: #f6f7f9; padding: 0.8rem; overflow-x: auto; }
img { max-width: 100%; }
dd { margin: 0 0 0.5rem 1rem; overflow-wrap: anywhere; }
"""
# Nothing may be fetched or run, whatever a label holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# A figure's width and usual height in inches, the height of each row of intervals, and its dots per inch.
_WIDTH = 7.5
_HEIGHT = 3.6
_ROW = 0.35
_DPI = 100


def render(
    wording: Wording,
    title: str,
    remarks: list[str],
    bounds: list[str | pd.DataFrame],
    curves: pd.DataFrame,
    subgroups: pd.DataFrame | None,
    ranking: pd.DataFrame | None,
) -> str:
    context = wording.context
    drawable = find_spec("matplotlib") is not None
    if not drawable:
        record([note("no plots", "The report has no plots, which need the 'plot' extra: pip install matplotlib")])
    findings = wording.verdict.other_findings
    sections = {
        "Results": _parts([f"{title}.", *wording.tables(), _how_to_read(wording), *remarks]),
        "Subgroups": [] if subgroups is None else _parts(wording.subgroups(subgroups)),
        "Hidden confounding": _parts(bounds),
        "The fitted rule" if context.refitted else "The rule": [*_rule(context, drawable), *_findings_in_fit(context)],
        "Plots": _plots(wording, curves, subgroups) if drawable else [],
        "Does the ranking hold?": [] if ranking is None else _ranking(ranking, drawable),
        "Overlap": [part for t in range(len(context.stages)) for part in _overlap(context, t, drawable)],
        "Balance": [part for t in range(len(context.stages)) for part in _balance(context, t, drawable)],
        "Assumptions": _parts([*_assumptions(context), *context.assumed]),
        "Notes": _parts([finding.message for finding in findings if not finding.is_serious]),
        "To repeat this": [_settings(context)],
    }
    aim = "highest" if wording.measure.sign > 0 else "lowest"
    heading = html.escape(f"Which way of treating gives the {aim} {wording.measure.subject}?")
    warnings = [
        f'<div class="warning">{as_html(labelled(finding))}</div>' for finding in findings if finding.is_serious
    ]
    body = "\n".join(f"<h2>{name}</h2>\n" + "\n".join(parts) for name, parts in sections.items() if parts)
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{heading}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{heading}</h1>\n"
        f'<div class="read">{"".join(_parts(wording.what_was_read()))}</div>\n'
        f'<div class="verdict{" helps" * wording.verdict.helps}">{as_html(str(wording.verdict))}</div>\n'
        f"{''.join(warnings if context.findings else [as_html('No warnings.')])}\n"
        f"{body}\n</body>\n</html>\n"
    )


def _parts(parts: list[str | pd.DataFrame]) -> list[str]:
    return [as_html(part) if isinstance(part, str) else f'<div class="scroll">{as_html(part)}</div>' for part in parts]


def _picture(description: str, draw: Callable[[Any], None], height: float = _HEIGHT) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    buffer = io.BytesIO()
    draw(figure.subplots())
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<p><img alt="{html.escape(description)}" src="data:image/png;base64,{data}"></p>'


def _how_to_read(wording: Wording) -> str:
    text = (
        "Each row is what would happen if all patients were treated that way. "
        "A difference whose interval includes zero could be chance. The intervals count sampling error only: not "
        "hidden confounding, wrong measurements, or how these patients were selected."
    )
    return " ".join([text, *filter(None, (measure.explanation() for measure in wording.context.measures.shown))])


def _rule(context: Context, drawable: bool) -> list[str]:
    if context.fit is None:
        return _parts(
            [
                "Fit the model to all patients to see one rule."
                if context.refitted
                else "The arms were given for each patient."
            ]
        )
    parts = _parts(
        ["This is the rule as it was fitted beforehand. The results are for the procedure."] * context.refitted
    )
    for t, rule in enumerate(context.fit.rules):
        parts += _parts(formula(rule, f"Stage {t} rule" if len(context.fit.rules) > 1 else "Rule"))
        if drawable and isinstance(rule.decision, TreeDecision) and len(rule.first_choices) > 1:
            from sclearn_torch.figures.rules import draw_tree

            parts.append(_picture("The tree as a diagram", partial(draw_tree, rule=rule)))
    return parts


def _findings_in_fit(context: Context) -> list[str]:
    """They cannot change the verdict, which values the rule as it is. The evaluation's own checks are not repeated."""
    shown = {(finding.check, finding.column) for finding in context.findings}
    texts = {finding.message for finding in context.findings}
    findings = [] if context.fit is None else context.fit.findings
    others = [each for each in findings if (each.check, each.column) not in shown and each.message not in texts]
    return _parts([f"When the rule was fitted: {finding.message}" for finding in others])


def _plots(wording: Wording, curves: pd.DataFrame, subgroups: pd.DataFrame | None) -> list[str]:
    from sclearn_torch.figures.values import draw_curves, draw_intervals

    context = wording.context
    table = wording.table
    measure = wording.measure

    def intervals(rows: pd.DataFrame, scale: Scale, title: str, *, zero: bool) -> str:
        draw = partial(draw_intervals, rows=rows, scale=scale, title=title, zero=zero)
        return _picture(title, draw, 1 + _ROW * len(rows))

    def of_differences(first: str) -> Scale:
        label = f"difference in {measure.heading}; to the {'right' if measure.sign > 0 else 'left'} favours {first}"
        return Scale(label, measure.scale().is_share)

    values = wording.for_readers(table[measure.columns])
    pictures = [intervals(values, measure.scale(), "Under each way of treating", zero=False)]
    if context.admissible.rivals:
        differences = wording.for_readers(table.loc[context.admissible.rivals, measure.difference_columns])
        pictures.append(
            intervals(
                differences,
                of_differences(f"the {wording.verdict.noun}"),
                f"The {wording.verdict.noun} minus each alternative",
                zero=True,
            )
        )
    for title, rows in ({} if subgroups is None else wording.subgroup_contrasts(subgroups)).items():
        pictures.append(intervals(rows, of_differences("the first"), title, zero=True))
    quantile = context.measures.quantile
    if context.measures.has_curves:
        draw = partial(
            draw_curves,
            curves=curves,
            tau=quantile.tau if quantile in context.measures.shown else None,
            outcome=quantile.outcome,
            names=context.names,
            unsupported=table["unsupported"],
        )
        pictures.append(_picture("The share of patients above each value of the outcome", draw))
    return pictures


def _ranking(ranking: pd.DataFrame, drawable: bool) -> list[str]:
    text = (
        f"An arm's benefit is the chance of {ranking.attrs['chance']} under it, less that under "
        f"{ranking.attrs['against']}. The patients are cut into fifths by the benefit that the model "
        "predicts, which is a fair test if it was not fitted to them. Its outlooks can be believed as far as the "
        "benefit found follows the predicted one."
    )
    points = (100 * ranking.drop(columns="patients")).map("{:z.1f}".format)
    columns = {
        "patients": ranking["patients"].map("{:,}".format),
        "predicted, in points": points["predicted"],
        "found": points["benefit"] + " (" + points["low"] + " to " + points["high"] + ")",
    }
    parts = _parts([text, pd.DataFrame(columns).set_axis([f"{arm}, fifth {fifth}" for arm, fifth in ranking.index])])
    if drawable:
        from sclearn_torch.figures.patient import draw_ranking

        parts.append(_picture("Predicted benefit against the benefit found", partial(draw_ranking, ranking=ranking)))
    return parts


def _overlap(context: Context, t: int, drawable: bool) -> list[str]:
    stage: Overlap = context.stages[t]
    received = np.sum(stage.overlap[0], axis=1)
    chances = [" to ".join(dict.fromkeys(f"{end:.2f}" for end in ends)) for ends in stage.propensity_range]
    table = pd.DataFrame(
        {"patients": list(map("{:,}".format, received)), "chance of getting it": chances},
        index=[f"arm {arm}" for arm in stage.arms],
    )
    text = (
        f"{f'Stage {t}. ' * (len(context.stages) > 1)}Arms can only be compared in patients who could have had each. "
        f"{stage.n_unsupported:,} of {received.sum():,} lack support for some arm."
    )
    parts = _parts([text, table])
    if drawable and any(low < high for low, high in stage.propensity_range):
        from sclearn_torch.figures.rules import draw_overlap

        draw = partial(draw_overlap, arms=stage.arms, overlap=stage.overlap, code=-1)
        parts.append(_picture("The chance of an arm among those who received each", draw))
    return parts


def _balance(context: Context, t: int, drawable: bool) -> list[str]:
    balance = context.stages[t].balance
    if balance is None:
        return []
    text = (
        f"{f'Stage {t}. ' * (len(context.stages) > 1)}Weighting should make the arms' patients alike. Each figure is a "
        f"difference between two arms' means, in standard deviations; under {NEGLIGIBLE:g} is customarily called "
        "balanced. An arm's effective size is the number of equally weighted patients who would be as informative."
    )
    sizes = balance.sizes.map("{:,.0f}".format).rename(index="arm {}".format).rename_axis(None)
    parts = _parts([text, sizes])
    if drawable and len(balance.differences):
        from sclearn_torch.figures.rules import MOST_BARS, draw_balance

        draw = partial(draw_balance, differences=balance.differences, negligible=NEGLIGIBLE)
        height = _HEIGHT / 2 + _ROW / 2 * min(len(balance.differences), MOST_BARS)
        parts.append(_picture("Standardised differences before and after weighting", draw, height))
    worst_first = balance.differences.sort_values(AFTER, key=abs, ascending=False)
    return parts + _parts([worst_first.map("{:z.2f}".format).rename_axis(None)])


def _assumptions(context: Context) -> list[str | pd.DataFrame]:
    known = all(stage.models["propensity"] == "known" for stage in context.stages)
    return [
        "The chances of each arm were stated, as in a randomised trial, and are taken to be right."
        if known
        else "The chances of each arm were estimated. Unless treatment was randomised, the result holds only if the "
        "covariates include everything that affects both the choice of treatment and the outcome. "
        "Data cannot show that.",
        "Every covariate was measured before treatment, and one patient's treatment does not affect another's outcome.",
        "Patients are independent of each other."
        if context.n_groups is None
        else f"The {context.n_groups:,} groups are independent of each other; rows within one need not be.",
        *["Given covariates and arm, when follow-up ended says nothing of when the event would come."]
        * ("censoring" in context.stages[-1].models),
        "This is a research result, and no basis by itself for a patient's care.",
    ]


def _settings(context: Context) -> str:
    models = " | ".join(
        "; ".join(f"{role}: {model}" for role, model in stage.models.items()) for stage in context.stages
    )
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "numpy", "pandas", "scikit-learn"))
    entries = {
        **context.settings,
        "working models": models,
        "version": f"sclearn-torch {__version__}, with {libraries}",
    }
    return (
        "<dl>"
        + "".join(f"<dt>{name}</dt><dd><code>{html.escape(value)}</code></dd>" for name, value in entries.items())
        + "</dl>"
    )
