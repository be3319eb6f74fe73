"""What a fit says of the patients for whom an arm has no support."""

from __future__ import annotations

from torch import Tensor

from sclearn_torch.data.cohort import Stage
from sclearn_torch.runtime.messages import Setting
from sclearn_torch.runtime.reporting import warn
from sclearn_torch.scores.scorer import Scorer, chosen
from sclearn_torch.support.experience import SupportWarning, gaps_in_words


def warn_of_support(scorer: Scorer, arms: list[Tensor]) -> None:
    """``arms`` are those that the rule gives at each stage."""
    cohort = scorer.cohort
    for t, (stage, weights) in enumerate(zip(cohort.stages, scorer.weights, strict=True)):
        experience = weights.experience
        _warn_if_ruled_out_for_all(stage)
        if experience.known:
            n_advised = _count(chosen(experience.in_known_gap, arms[t]), stage)
            exception = f", but for {n_advised:,} who have no other arm left" if n_advised else ""
            warn(
                f"{gaps_in_words(experience.known, cohort, t)} The rule does not advise it for them{exception}. To "
                "allow that, pass ",
                Setting("extrapolate", True),
                ".",
                category=SupportWarning,
            )
        if experience.other:
            n_advised = _count(chosen(experience.in_gap & ~experience.in_known_gap, arms[t]), stage)
            warn(
                f"{gaps_in_words(experience.other, cohort, t)} The rule cannot pick them out from what it may read, "
                f"and advises that arm for {n_advised:,} of them. To bar it, mark them in a column and name that in ",
                Setting("ruled_out"),
                ".",
                category=SupportWarning,
            )


def _warn_if_ruled_out_for_all(stage: Stage) -> None:
    for label, ruled_out in zip(stage.arms.tolist(), stage.ruled_out.T, strict=True):
        if _count(ruled_out, stage) == stage.rows.total:
            warn(
                Setting("ruled_out"),
                f" bars {label!r} for every patient, since its column is always true or missing. Check that column.",
            )


def _count(marked: Tensor, stage: Stage) -> int:
    return int(stage.rows.group.sum(marked.sum()))
