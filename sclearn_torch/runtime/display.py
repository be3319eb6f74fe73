"""Reports that print as text in a terminal and as HTML in a notebook."""

from __future__ import annotations

import decimal
import html
import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from sclearn_torch.runtime.findings import Finding, serious_first

_LINE = 100


class Verbatim(str):
    """Text whose lines and indents matter."""


class Report:
    """Subclasses list their parts: a title, then paragraphs and tables. Users' text is escaped in the HTML."""

    def _parts(self) -> list[str | pd.DataFrame]:
        raise NotImplementedError

    def _findings(self) -> list[Finding]:
        raise NotImplementedError

    def _closing(self) -> list[str]:
        return [labelled(finding) for finding in serious_first(self._findings())] or ["No warnings."]

    def __repr__(self) -> str:
        return as_text([*self._parts(), *self._closing()])

    def _repr_html_(self) -> str:
        title, *rest = self._parts()
        rest += self._closing()
        # The classes keep a notebook from reading dollar signs in a label as mathematics.
        heading = f"<p><strong>{html.escape(str(title))}</strong></p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{"".join(map(as_html, rest))}</div>'


def labelled(finding: Finding) -> str:
    return f"{'Warning' if finding.is_serious else 'Note'}: {finding.message}"


def rounded_down(value: float) -> str:
    """To six digits, so that a limit which a message names can be used as it stands."""
    return f"{float(decimal.Context(6, decimal.ROUND_FLOOR).create_decimal(repr(value))):g}"


def as_text(parts: list[str | pd.DataFrame]) -> str:
    return "\n\n".join(part.to_string() if isinstance(part, pd.DataFrame) else _wrapped(part) for part in parts)


def _wrapped(text: str) -> str:
    return text if isinstance(text, Verbatim) else textwrap.fill(text, _LINE)


def as_html(part: str | pd.DataFrame) -> str:
    if isinstance(part, pd.DataFrame):
        with pd.option_context("display.max_colwidth", None):
            return part.to_html(border=0)
    tag = "pre" if isinstance(part, Verbatim) else "p"
    return f"<{tag}>{html.escape(part)}</{tag}>"


def percent(share: float) -> str:
    """To a tenth, or two digits of a share below one percent."""
    return f"{share:.1%}" if share == 0 or abs(share) >= 1 / 100 else f"{100 * share:.2g}%"


def exact(value: Any) -> str:
    """A code or a label, which must never be shortened: 1000001.0 is "1000001"."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if is_whole else value)


def number(value: Any) -> str:
    """Four significant digits, without an exponent for everyday sizes."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 and math.isfinite(value) else f"{value:.4g}"
