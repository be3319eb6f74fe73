"""Reports that print as text in a terminal and as HTML in a notebook."""

from __future__ import annotations

import html
import math
import textwrap
from typing import Any

import pandas as pd


class Report:
    """Subclasses list their parts: a title, then paragraphs and tables. Users' text is escaped in the HTML."""

    def _parts(self) -> list[str | pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(
            textwrap.fill(part, 100) if isinstance(part, str) else part.to_string() for part in self._parts()
        )

    def _repr_html_(self) -> str:
        title, *rest = self._parts()
        body = [f"<p>{html.escape(part)}</p>" if isinstance(part, str) else part.to_html(border=0) for part in rest]
        # The classes keep a notebook from reading dollar signs in a label as mathematics.
        heading = f"<p><strong>{html.escape(str(title))}</strong></p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{"".join(body)}</div>'


def number(value: Any) -> str:
    """Four significant digits, without an exponent for everyday sizes."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 and math.isfinite(value) else f"{value:.4g}"
