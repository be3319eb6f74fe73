"""Execute the notebooks. As a script, it writes their outputs back: `make refresh-notebooks`."""

import base64
import io
import re
import tempfile

import nbformat
from nbclient import NotebookClient
from PIL import Image

from tests.helpers import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# Small pictures keep the files light.
SETUP = "%config InlineBackend.print_figure_kwargs = {'dpi': 72, 'bbox_inches': 'tight'}"


def executed(path):
    """The notebook with fresh outputs, less timings, progress bars and the places that warnings came from."""
    book = nbformat.read(path, 4)
    metadata = nbformat.from_dict(dict(book.metadata))
    book.cells.insert(0, nbformat.v4.new_code_cell(SETUP))
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(book, timeout=900, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    book.cells, book.metadata = book.cells[1:], metadata
    for number, cell in enumerate((cell for cell in book.cells if cell.cell_type == "code"), 1):
        errors = "".join(output.text for output in cell.outputs if output.get("name") == "stderr")
        warned = "".join(dict.fromkeys(re.findall(r": (\w*Warning: .*\n)", errors)))
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        cell.outputs[:0] = [nbformat.v4.new_output("stream", name="stderr", text=warned)] if warned else []
        for part in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            part.execution_count = number
    return book


def with_light_pictures(book):
    """A palette of 256 colours takes a third of the bytes."""
    for output in (output for cell in book.cells for output in cell.get("outputs", [])):
        if "image/png" in output.get("data", {}):
            picture = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"])))
            smaller = io.BytesIO()
            picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(smaller, "PNG", optimize=True)
            output.data["image/png"] = base64.b64encode(smaller.getvalue()).decode()
    return book


if __name__ == "__main__":
    for notebook in NOTEBOOKS:
        nbformat.write(with_light_pictures(executed(notebook)), notebook)
