import pandas as pd

from benchmarks import harness


def test_publishing_rewrites_one_table_and_nothing_else(tmp_path, monkeypatch):
    page, rest = tmp_path / "page.md", "<!-- end -->\ntext\n<!-- b -->\nkept\n<!-- end -->\n"
    page.write_text("<!-- a -->\n" + rest)
    monkeypatch.setattr(harness, "PAGE", page)
    for value in (1, 2):
        harness.show({"a": pd.DataFrame({"x": [value]}).rename_axis("row")}, publish=True)
        assert page.read_text() == f"<!-- a -->\n\n| row | x |\n| --- | --- |\n| 0 | {value} |\n\n" + rest
