"""A report is a list of parts: paragraphs and tables. It prints as text in a terminal and as HTML in a notebook."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import Any, TypeAlias

import jinja2
import pandas as pd
from markupsafe import Markup

from sclearn_torch.data.validation import listed
from sclearn_torch.runtime.findings import Finding, serious_first
from sclearn_torch.runtime.messages import Message

Part: TypeAlias = str | pd.DataFrame
_LINE = 80
# A report gives in full at most this many findings that one check made about different columns.
_MOST_OF_A_CHECK = 3
# The limits that end a cell such as "5.3 (2.1 to 8.7)". On paper a line may break before them, but not within them.
_LIMITS = re.compile(r"(\([^ <]+ to [^ <]+\))(?=</td>)")


class Verbatim(str):
    """Text whose lines and indents matter."""


class Report:
    """The base class of printable reports. Users' text is escaped in the HTML.

    A subclass lists its parts in ``_parts``: a title, then paragraphs and tables.
    """

    def _parts(self) -> list[str | pd.DataFrame]:
        raise NotImplementedError

    def _findings(self) -> list[Finding]:
        raise NotImplementedError

    def _closing(self) -> list[str]:
        return [labelled(finding) for finding in abridged(serious_first(self._findings()))] or ["No warnings."]

    def __repr__(self) -> str:
        return as_text([*self._parts(), *self._closing()])

    def _repr_html_(self) -> str:
        title, *parts = self._parts()
        return render("notebook.html", title=title, parts=[*parts, *self._closing()])


def abridged(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings for a report. Where a check found many columns, the first finding names some of the rest."""
    alike: dict[Any, list[Finding]] = {}
    for finding in findings:
        key = finding.message if finding.column is None else (finding.severity, finding.check)
        alike.setdefault(key, []).append(finding)
    shown = []
    for first, *others in alike.values():
        columns = list(dict.fromkeys(other.column for other in others if other.column != first.column))
        if len(columns) < _MOST_OF_A_CHECK:
            shown += [first, *others]
        else:
            more = f" The same check also found {len(columns):,} other columns: {listed(columns)}."
            shown.append(replace(first, message=Message(first.message, more)))
    return shown


def labelled(finding: Finding) -> str:
    return f"{'Warning' if finding.is_serious else 'Note'}: {finding.message}"


def as_text(parts: list[str | pd.DataFrame]) -> str:
    return "\n\n".join(part.to_string() if isinstance(part, pd.DataFrame) else _wrapped(part) for part in parts)


def _wrapped(text: str) -> str:
    return text if isinstance(text, Verbatim) else textwrap.fill(text, _LINE, break_on_hyphens=False)


def render(template: str, **values: Any) -> str:
    """Fill one of the files in ``templates``. Every value is escaped, so users' text stays text."""
    return _templates().get_template(template).render(**values)


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sclearn_torch.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.tests["table"] = lambda part: isinstance(part, pd.DataFrame)
    environment.tests["verbatim"] = lambda part: isinstance(part, Verbatim)
    environment.filters["table"] = _table_as_html
    environment.filters["labelled"] = labelled
    return environment


def _table_as_html(table: pd.DataFrame) -> Markup:
    """Return the table as markup that is safe to insert, because pandas escapes the cells and the labels."""
    with pd.option_context("display.max_colwidth", None):
        markup = table.to_html(border=0, escape=True)
    return Markup(_LIMITS.sub(r'<span class="limits">\1</span>', markup))
