import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT

# What each notebook's prose relies on its output to say.
CONCLUSIONS = {
    "1_first_rule": "Personalising helps",
    "2_observational_study": "everyone on smoked on",
    "3_actg175": "tau 0.75: These data show no gain from personalising",
    "4_survival_and_two_stages": "Personalising helps",
    "5_large_cohort": " kB",
}


@pytest.mark.notebook
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, request, tmp_path, monkeypatch):
    if "actg" in path.stem:
        monkeypatch.setenv("SCLEARN_TORCH_DATA", str(request.getfixturevalue("actg_path").parent.resolve()))
    monkeypatch.delenv("MPLBACKEND")
    book = NotebookClient(nbformat.read(path, 4), timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") + output.get("data", {}).get("text/plain", "") for output in outputs)
    assert CONCLUSIONS[path.stem] in text
    assert any("image/png" in output.get("data", {}) for output in outputs)
