"""Runs the tutorials and the notebooks, and stores what they print and draw.

A `console` block is a command and some paragraphs of its output. To add a paragraph, type its start.
"""

import contextlib
import difflib
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

ROOT = Path(__file__).parents[1]
PICTURE_WIDTH = 900


def closest(shown: str, output: str) -> str:
    paragraphs = output.strip().split("\n\n")
    return max(paragraphs, key=lambda real: difflib.SequenceMatcher(None, shown[:60], real[:60]).ratio())


def refreshed(block: re.Match[str]) -> str:
    if block["language"] == "python":
        exec(block["text"], {})
        return block[0]
    command, _, shown = block["text"].partition("\n")
    done = subprocess.run([sys.executable, "-m", *shlex.split(command)[1:]], capture_output=True, text=True, check=True)
    paragraphs = [closest(paragraph, done.stdout) for paragraph in shown.split("\n\n")]
    return f"```console\n{command}\n" + "\n\n".join(paragraphs) + "\n```"


def refresh_tutorial(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    for name, contents in re.findall(r"as `(\w+\.csv)`:\n\n```csv\n(.*?)```", text, flags=re.DOTALL):
        Path(name).write_text(contents, encoding="utf-8")
    text = re.sub(r"```(?P<language>console|python)\n(?P<text>.*?)```", refreshed, text, flags=re.DOTALL)
    page.write_text(text, encoding="utf-8")
    for name in re.findall(r"\]\((\w+\.png)\)", text):
        picture = Image.open(next(Path().rglob(name))).convert("RGB")
        picture.thumbnail((PICTURE_WIDTH, 2 * PICTURE_WIDTH))
        picture.quantize(64).save(page.with_name(name), optimize=True)


def refresh_notebook(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": "."}}).execute()
    for cell in notebook.cells:
        # Warnings name the files of this machine.
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for refresh, pattern in ((refresh_tutorial, "docs/tutorial-*.md"), (refresh_notebook, "notebooks/*.ipynb")):
        for path in ROOT.glob(pattern):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                refresh(path)
