"""The manual's examples run and show what the pages say, its links lead somewhere, and its reference is complete."""

import os
import re
from importlib import import_module
from operator import attrgetter

import pytest
from PIL import Image

import sclearn_torch
from tests import manual
from tests.helpers import ROOT
from tests.manual import PAGES

SMALL_PAGE = """# Title

```python
import warnings
import matplotlib.pyplot as plt
print("The rule raises the median walk by 12.5 metres")
warnings.warn("Few patients had this arm")
plt.subplots()[1].set_title("Walking distance under each of the arms")
```

Prose.
"""
PAGE_WITH_A_REPORT = """```python
from pathlib import Path
from types import SimpleNamespace
markup = "<body>No choice is clearly best<details><summary>Results</summary>folded away, out of sight</details>"
result = SimpleNamespace(to_html=lambda path: Path(path).write_text(markup))
```

```python
result.to_html("report.html")
```
"""


def example(page):
    starts_processes = any("torchrun" in block["code"] for block in manual.blocks(page))
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] if starts_processes else [])


@pytest.mark.parametrize("page", [example(page) for page in PAGES if manual.blocks(page)])
def test_examples_run(page):
    outputs = manual.run(page)
    if not os.environ.get("SCLEARN_TORCH_IGNORE_OUTPUTS"):  # `make newest-tests` sets it.
        faults = manual.faults(page, outputs)
        assert not faults, "\n".join([*faults, f"Run `python -m tests.manual {page.relative_to(ROOT)}`."])


@pytest.fixture
def small_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(SMALL_PAGE)
    manual.refresh(page, tmp_path / "figures")
    return page


def faults_of(page):
    return "\n".join(manual.faults(page, manual.run(page), page.parent / "figures"))


def test_refreshing_stores_text_warnings_and_figures_once(small_page):
    written = small_page.read_text()
    assert "12.5 metres\nUserWarning: Few patients had this arm\n```" in written
    assert "](figures/page-1.png)" in written
    assert faults_of(small_page) == ""
    manual.refresh(small_page, small_page.parent / "figures")
    assert small_page.read_text() == written


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("The rule raises the median walk by", "No arm is clearly best, within", "the output is stale"),
        ("Walking distance under each of the arms", "Propensity", "page-1.png is stale"),
        ("plt.subplots()", "# plt.subplots()", "figures drawn: 0; figures shown: 1"),
        ("Prose.", "```python\nprint(1)\n```", "the output is missing"),
        ("Prose.", f"```python\n```\n{manual.START}\n```text\n1\n```\n{manual.END}", "the output is superfluous"),
        (manual.START, f"More prose.\n\n{manual.START}", "follows no example"),
    ],
)
def test_a_page_that_is_out_of_date_is_caught_and_mended(small_page, old, new, fault):
    small_page.write_text(small_page.read_text().replace(old, new, 1))
    assert fault in faults_of(small_page)
    manual.refresh(small_page, small_page.parent / "figures")
    assert faults_of(small_page) == ""


def test_a_reports_screenshot_is_stale_when_the_words_that_it_shows_change(tmp_path, monkeypatch):
    monkeypatch.setattr(manual, "_screenshot", lambda _: Image.new("RGB", (1, 1)))
    page = tmp_path / "page.md"
    page.write_text(PAGE_WITH_A_REPORT)
    manual.refresh(page, tmp_path / "figures")
    page.write_text(page.read_text().replace("folded away, out of sight", "some other text that is hidden"))
    assert faults_of(page) == ""
    page.write_text(page.read_text().replace("No choice is clearly best", "The data favour the drug"))
    assert "page-1.png is stale" in faults_of(page)


def test_a_missing_or_superfluous_figure_is_caught(small_page):
    figures = small_page.parent / "figures"
    (figures / "page-1.png").rename(figures / "page-2.png")
    assert "page-1.png is missing.\npage-2.png is superfluous." in faults_of(small_page)


def test_other_digits_and_spacing_are_not_stale():
    assert manual.agree("  value  low\nrule  1.25  -inf", "value low\nrule -1,300.1 2e-05")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("No choice is clearly best.", "The data favour everyone on control."),
        ("The data favour everyone on arm 0.", "The data favour everyone on arm 1."),
        ("(difference -5.5 points; 95% CI -9.0 to -2.0)", "(difference 24.5 points; 95% CI 21.0 to 28.0)"),
        ("['drug' 'placebo']", "['placebo' 'drug']"),
        ("positive favours arm placebo", "positive favours arm drug"),
    ],
)
def test_another_verdict_or_other_advice_is_stale_however_long_the_output(old, new):
    rest = " and many other words" * 50
    assert manual.agree(old + rest, old.replace(" ", "\n") + rest)
    assert not manual.agree(old + rest, new + rest)


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text("utf-8"))]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_tour_names_files_and_functions_that_exist():
    tour = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    places = re.findall(r"`((?!tests|benchmarks)\w+/[\w/]+)\.py(?::([\w.]+))?`", tour)
    assert len(places) > 40
    for path, name in places:
        module = import_module(f"sclearn_torch.{path.replace('/', '.')}")
        assert not name or attrgetter(name)(module), (path, name)


def test_the_reference_index_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*sclearn_torch.__all__, *sclearn_torch.plots.__all__, *sclearn_torch.datasets.__all__]
    assert [name for name in names if not re.search(rf"\b{name}`", reference)] == []
