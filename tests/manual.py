"""Run the manual's examples, and compare what they show with what the pages hold.

As a script, it writes the outputs and figures back: `python -m tests.manual [PAGE ...]`, or `make refresh-docs`.
An example that only writes a report is shown by a screenshot. Taking one needs Chromium; checking one does not.
"""

import contextlib
import html
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.text import Text
from PIL import Image, ImageChops
from PIL.PngImagePlugin import PngInfo

from sclearn_torch.cli.main import main
from tests.helpers import ROOT, finish, start_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIGURES = ROOT / "docs" / "figures"
WIDTH = 80
START = "<!-- output: written by `make refresh-docs` -->"
END = "<!-- end of output -->"
REGION = re.compile(rf"\n*{re.escape(START)}\n(?P<region>.*?){re.escape(END)}", re.DOTALL)
BLOCK = re.compile(rf"(?P<fenced>```(?P<language>python|sh)\n(?P<code>.*?)```)(?:{REGION.pattern})?", re.DOTALL)
WRITES_A_REPORT = re.compile(r'\w+\.to_html\("(?P<path>[^"]+)"\)\n')
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
SCREEN = "1000,1000"
# The words of an output that a reader would act on: verdicts, advised arms, and which arm a sign favours.
DECISIVE = re.compile(
    r"Personalising helps|No choice is clearly best|no gain from personalising|One cause is traded|No warnings"
    r"|(?:favour|choice,) everyone on (?:arm )?\S+|positive favours arm \S+|\['[^\]]*'\]"
)
# A verdict's difference and its limits.
DIFFERENCE = re.compile(r"(-?\d[\d.,]*)[^;()\d]*; \d+% CI (-?[\d.,]+|-inf) to (-?[\d.,]+|inf)\)")
NUMBER = r"(?:\d+(?:[.,]\d+)*(?:e[-+]?\d+)?|\b(?:inf|nan|NaN)\b)"


@dataclass
class Picture:
    """A figure or a screenshot. The words on it, unlike its pixels, can be compared between machines."""

    draw: Callable[[], Image.Image]
    words: str
    caption: str

    def save(self, path):
        notes = PngInfo()
        notes.add_text("Description", self.words)
        small = self.draw().convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        small.save(path, optimize=True, pnginfo=notes)


@dataclass
class Output:
    """What one block showed."""

    text: str = ""
    pictures: list[Picture] = field(default_factory=list)


class _WithoutProgressBars(io.TextIOBase):
    def __init__(self, screen):
        self.screen = screen

    def write(self, text):
        return len(text) if "\r" in text or "\x1b" in text else self.screen.write(text)


def blocks(page):
    return list(BLOCK.finditer(page.read_text("utf-8")))


def run(page):
    """Run the page's blocks in order, in an empty folder, and return an Output for each."""
    plt.switch_backend("Agg")
    plt.close("all")
    names = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context("display.width", WIDTH, "display.max_columns", None),
        plt.rc_context(),
    ):
        return [_output_of(block, page, names) for block in blocks(page)]


def _output_of(block, page, names):
    screen = io.StringIO()
    with (
        warnings.catch_warnings(),
        contextlib.redirect_stdout(screen),
        contextlib.redirect_stderr(_WithoutProgressBars(screen)),
    ):
        # The library's findings are UserWarnings. Other packages' deprecations come and go with their versions.
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", UserWarning)
        warnings.filterwarnings("ignore", "FigureCanvasAgg")
        warnings.showwarning = lambda message, *_: print(f"UserWarning: {message}", file=screen)
        _execute(block["language"], block["code"], page, names)
    pictures = [_picture_of(plt.figure(number)) for number in plt.get_fignums()]
    plt.close("all")
    if report := WRITES_A_REPORT.fullmatch(block["code"]):
        pictures.append(_picture_of_a_report(Path(report["path"]).read_text("utf-8")))
    text = screen.getvalue().replace(f"{Path.cwd()}{os.sep}", "").replace(f"{ROOT}{os.sep}", "")
    return Output("\n".join(map(_wrapped, text.splitlines())).strip("\n"), pictures)


def _execute(language, code, page, names):
    if code.startswith("# fit_shards.py"):
        Path("fit_shards.py").write_text(code)
    elif language == "python":
        exec(compile(code, page.name, "exec"), names)
    else:
        for words in map(shlex.split, code.replace("\\\n", "").splitlines()):
            if words[:1] == ["sclearn-torch"]:
                assert main(words[1:]) == 0, words
            elif words[:1] == ["torchrun"] and "--standalone" in words:
                # The processes print in no fixed order, so their output is not kept.
                launch = f"from torch.distributed.run import main; main({words[1:]})"
                status, _, errors = finish(start_python(launch, Path.cwd()))
                assert status == 0, errors


def _wrapped(line):
    """Prose is broken at the width of a terminal. Tables and indented code are left as they are."""
    line = line.rstrip()
    return line if "  " in line else textwrap.fill(line, WIDTH, break_long_words=False, break_on_hyphens=False)


def _picture_of(figure):
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=90, bbox_inches="tight")
    words = " ".join(text.get_text() for text in figure.findobj(Text) if text.get_visible())
    titles = [
        ax.get_title() or ax.get_title("left") or " against ".join(filter(None, [ax.get_ylabel(), ax.get_xlabel()]))
        for ax in figure.axes
    ]
    caption = " ".join(re.sub(r"[\[\]]", "", "; ".join(filter(None, titles))).split())
    return Picture(partial(Image.open, png), words, caption or "The figure that this example draws")


def _picture_of_a_report(markup):
    shown = re.sub(r"(?s)^.*<body>|</summary>.*?</details>", "", markup)
    words = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", shown)).split())
    return Picture(partial(_screenshot, markup), words, "The report as it opens in a browser")


def _screenshot(markup):
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    if browser is None:
        raise RuntimeError(f"A screenshot of the report needs one of these on the PATH: {', '.join(BROWSERS)}.")
    with tempfile.TemporaryDirectory() as folder:
        page, png = Path(folder, "report.html"), Path(folder, "report.png")
        page.write_text(markup, "utf-8")
        # Chromium's sandbox cannot start in most containers. The page is our own, and may run no script.
        options = ["--headless", "--no-sandbox", "--hide-scrollbars", f"--window-size={SCREEN}", f"--screenshot={png}"]
        subprocess.run([browser, *options, page.as_uri()], check=True, capture_output=True)
        with Image.open(png) as opened:
            screen = opened.convert("RGB")
    *_, bottom = ImageChops.invert(screen).getbbox()
    return screen.crop((0, 0, screen.width, bottom))


def _words_on(path):
    with Image.open(path) as picture:
        return picture.info.get("Description", "")


def _figures_of(page, folder):
    return {path for path in folder.glob("*.png") if re.fullmatch(rf"{re.escape(page.stem)}-\d+", path.stem)}


def refresh(page, folder=FIGURES):
    """Rewrite the page's generated regions and its figures."""
    source = page.read_text("utf-8")
    outputs = iter(run(page))
    if page.read_text("utf-8") != source:
        raise RuntimeError(f"{page.name} was edited while its examples ran. Run this again.")
    pictures = {}

    def with_output(block):
        output = next(outputs)
        parts = [f"```text\n{output.text}\n```"] if output.text else []
        for picture in output.pictures:
            path = folder / f"{page.stem}-{len(pictures) + 1}.png"
            pictures[path] = picture
            parts.append(f"![{picture.caption}]({path.relative_to(page.parent).as_posix()})")
        return "\n\n".join([block["fenced"], START, *parts, END]) if parts else block["fenced"]

    text = BLOCK.sub(with_output, REGION.sub("", source))
    for path, picture in pictures.items():
        folder.mkdir(exist_ok=True)
        picture.save(path)
    for path in _figures_of(page, folder) - set(pictures):
        path.unlink()
    page.write_text(text, "utf-8")


def _differences(text):
    found = DIFFERENCE.findall(" ".join(text.split()))
    return [[float(number.replace(",", "")) for number in difference] for difference in found]


def agree(stored, fresh):
    """Whether two outputs have much the same words.

    Digits, spacing and now and then a chosen model differ between processors and between versions of the libraries.
    Of two trees that give the same advice, either may be printed. So the order of the words is ignored, each run of
    numbers counts as one word, and two words and a fifth of the rest may differ, but never most.
    The ``DECISIVE`` words must be the same, and each difference in a verdict must lie within its stored limits.
    """
    for was, now in zip(_differences(stored), _differences(fresh), strict=False):
        if not was[1] <= now[0] <= was[2]:
            return False
    if DECISIVE.findall(" ".join(stored.split())) != DECISIVE.findall(" ".join(fresh.split())):
        return False
    old, new = (re.findall(r"#|[^\W\d]+", re.sub(rf"{NUMBER}(?:\W*{NUMBER})*", "#", text)) for text in (stored, fresh))
    shared = (Counter(old) & Counter(new)).total()
    longest = max(len(old), len(new))
    return bool(stored) == bool(fresh) and longest - shared <= min(2 + longest / 5, longest / 2)


def faults(page, outputs, folder=FIGURES):
    """Describe each stored output or figure of the page that is missing, superfluous or stale."""
    found, linked, examples = [], set(), blocks(page)
    for block, output in zip(examples, outputs, strict=True):
        line = block.string.count("\n", 0, block.start()) + 1
        where, region = f"{page.name}:{line}", block["region"] or ""
        stored = "".join(re.findall(r"```text\n(.*?)\n```", region, re.DOTALL))
        if not agree(stored, output.text):
            state = "missing" if not stored else "stale" if output.text else "superfluous"
            found.append(f"{where}: the output is {state}. The block now prints:\n{output.text}")
        paths = [page.parent / link for link in re.findall(r"^!\[.*\]\((.*)\)$", region, re.MULTILINE)]
        linked.update(paths)
        if len(paths) != len(output.pictures):
            found.append(f"{where}: figures drawn: {len(output.pictures)}; figures shown: {len(paths)}.")
        for path, picture in zip(paths, output.pictures, strict=False):
            if not path.exists():
                found.append(f"{where}: {path.name} is missing.")
            elif not agree(_words_on(path), picture.words):
                found.append(f"{where}: {path.name} is stale.")
    if page.read_text("utf-8").count(START) > sum(block["region"] is not None for block in examples):
        found.append(f"{page.name}: an output that follows no example is superfluous.")
    return found + [f"{path.name} is superfluous." for path in sorted(_figures_of(page, folder) - linked)]


if __name__ == "__main__":
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(chosen.name, flush=True)
        refresh(chosen)
