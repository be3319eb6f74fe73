"""What all figures share."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

# The height of an axis's tick labels and its label, in points.
_LABEL_POINTS = 34
# A legend has two columns only if no label has more characters than this.
_HALF_A_LINE = 34


def text(label: object) -> str:
    """Escape dollar signs in a label, since Matplotlib reads the text between them as mathematics."""
    return str(label).replace("$", r"\$")


def arm_colour(code: int) -> str:
    return f"C{code}"


def legend_below(ax: Axes, **options: Any) -> None:
    """Put the legend under the axis label, where it cannot hide the data."""
    below_label = offset_copy(ax.transAxes, ax.figure.figure, y=-_LABEL_POINTS, units="points")
    longest = max(map(len, ax.get_legend_handles_labels()[1]), default=0)
    options = {"ncols": 2 if longest <= _HALF_A_LINE else 1, "frameon": False, **options}
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below_label, **options)
