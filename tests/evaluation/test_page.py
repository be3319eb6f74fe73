import re
from html.parser import HTMLParser

import numpy as np
import pytest

from sclearn_torch import SCLearner, TreeLearner, __version__, cross_evaluate, evaluate
from tests.helpers import planted

TRAP = '<script>$\\x$"</p>'


class Page(HTMLParser):
    def __init__(self, result, folder):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        result.to_html(folder / "report.html")
        self.feed((folder / "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def named(seed):
    X, y, arm = planted(400, seed)
    return X.rename(columns={"marker": f"m{TRAP}"}), y.rename(f"y{TRAP}"), arm.map({0: "none", 1: TRAP})


@pytest.mark.parametrize("binary", [False, True])
def test_the_page_is_whole_in_order_and_keeps_users_text_as_text(tmp_path, binary):
    (X, y, arm), (new, outcome, given) = named(0), named(1)
    y, outcome = (y > 10, outcome > 10) if binary else (y, outcome)
    model = TreeLearner(treatment_cost={TRAP: 1}, budget=0.3).fit(X, y, arm)
    new.loc[0, "age"] = 999
    with pytest.warns(UserWarning):
        result = evaluate(model, new, outcome, given, by=np.where(new["age"] > 60, TRAP, "young"))
    page = Page(result, tmp_path)
    assert "script" not in page.tags
    assert len(page.sources) == (6 if binary else 7)
    assert all(source.startswith("data:image/png") for source in page.sources)
    first_screen = [result.verdict, "Who was studied", "Differences in the"]
    folded = ["Results", "Subgroups", model.to_text(), "Plots", "Overlap", "Assumptions", "far outside"]
    text = " ".join(page.text.split())
    places = [text.index(" ".join(words.split())) for words in (*first_screen, *folded, "max_depth=2", __version__)]
    assert places == sorted(places)
    numbers = np.array(re.findall(r"-?\d+\.\d{3,}", page.text), dtype=float)
    assert not np.isclose(new.to_numpy()[:, :, None], numbers, rtol=1e-4).any(axis=2).all(axis=1).any()


def test_pages_without_a_fitted_rule_or_without_matplotlib(tmp_path, monkeypatch):
    result = cross_evaluate(SCLearner(), *planted(), n_folds=2, stability_repeats=0)
    assert "learned without them" in Page(result, tmp_path).text
    monkeypatch.setattr("sclearn_torch.report.page.find_spec", lambda _: None)
    with pytest.warns(UserWarning, match="'plot' extra"):
        assert Page(evaluate(1, *planted(), tau=0.5), tmp_path).sources == []


@pytest.mark.parametrize("scale", [1e-4, 1, 1e5, "a risk"])
def test_the_forest_plots_axis_reads_back_its_numbers(tmp_path, scale):
    X, y, arm = planted(400)
    y, aim = (y > 10, {"greater_is_better": False}) if scale == "a risk" else (y * scale, {})
    Page(evaluate((X["marker"] > 0).astype(int), X, y, arm, tau=0.5, propensity=0.5, **aim), tmp_path)
    markup = (tmp_path / "report.html").read_text("utf-8").replace(",", "")
    at, labels = np.array(re.findall(r'<text x="(\S+)%".*?>(.*?)<', markup), dtype=float).T
    points = np.array(re.findall(r'<circle cx="(\S+)%"', markup), dtype=float)
    written = np.array(re.findall(r"<strong>(\S+) \(", markup), dtype=float)
    assert 3 <= len(labels) <= 7
    assert 0 in labels
    assert np.polyval(np.polyfit(at, labels, 1), points) == pytest.approx(written, abs=0.02 * np.ptp(labels))


@pytest.mark.parametrize("greater_is_better", [False, True])
def test_a_page_about_a_risk_says_that_a_benefit_has_the_opposite_sign(tmp_path, greater_is_better):
    (X, y, arm), (new, outcome, given) = planted(400, 0), planted(400, 1)
    model = SCLearner(kernel="linear", greater_is_better=greater_is_better).fit(X, y > 10, arm)
    text = Page(evaluate(model, new, outcome > 10, given), tmp_path).text
    assert "Does the ranking hold?" in text
    assert ("absolute risk reduction" in text) != greater_is_better
