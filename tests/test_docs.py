"""The README, the manual and the notebooks run as written."""

import importlib
import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import nbclient
import nbformat
import pandas as pd
import pytest
from support import CASES, RELEASES, ROOT, cli, code_blocks

import iigatorch
from iigatorch.cli import help as help_texts

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED_EXAMPLES = {
    f"{release.name}/{page}": examples
    for release in RELEASES
    for page, examples in json.loads((release / "examples.json").read_text(encoding="utf-8")).items()
}


@pytest.fixture
def _users_files(monkeypatch):
    """The files that the examples call the reader's own."""
    table = iigatorch.shipped_table("us_consumption")[["unemployment", "consumption"]][:36].set_axis(
        ["price", "sales"], axis=1
    )
    table.insert(0, "month", [f"{2021 + index // 12}-{index % 12 + 1:02}" for index in range(36)])
    table[:30].to_csv("sales.csv", index=False)
    table[:30].assign(in_stock=[1, 1, 1, 1, 0] * 6).to_csv("stock.csv", index=False)
    table[:30].to_excel("sales.xlsx", index=False)
    table[30:].drop(columns="sales").to_csv("plan.csv", index=False)
    table[30:].drop(columns="sales").assign(price=7.5).to_csv("dearer.csv", index=False)
    orders = pd.read_csv(CASES / "transactions.csv")
    orders.assign(order=orders.index + 1001, product=["Alder", "Birch"] * 1000).to_csv("orders.csv", index=False)
    months = [f"{2022 + index // 12}-{index % 12 + 1:02}" for index in range(36)]
    items = pd.DataFrame(
        {"month": months, **{name: table["sales"] * len(name) + ord(name[0]) for name in ("hose", "rake", "salt")}}
    )
    items.melt("month", var_name="item", value_name="units").to_csv("catalogue.csv", index=False)
    Path("items.csv").write_text(code_blocks(ROOT / "docs" / "items.md", "csv")[0])
    page = ROOT / "docs" / "adding-an-algorithm.md"
    Path("hill_climbing.py").write_text(code_blocks(page, "python")[0], encoding="utf-8")
    Path("my_conf/optimizer").mkdir(parents=True)
    Path("my_conf/optimizer/hill.yaml").write_text(code_blocks(page, "yaml")[0])
    monkeypatch.syspath_prepend(".")
    yield
    sys.modules.pop("hill_climbing", None)


def is_like(shown, printed, tolerance):
    """The same words, and numbers that differ only as they may on another processor."""
    number = r"[-+]?\d[\d,]*(?:\.\d+)?"
    words = [re.findall(r"[^\W\d]+", text) for text in (shown, printed)]
    ours, theirs = ([float(own.replace(",", "")) for own in re.findall(number, text)] for text in (shown, printed))
    return words[0] == words[1] and ours == pytest.approx(theirs, rel=tolerance, abs=1)


@pytest.mark.usefixtures("_users_files")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page):
    for name, contents in re.findall(r"as `(\w+\.csv)`:\n\n```csv\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        Path(name).write_text(contents, encoding="utf-8")
    for block in code_blocks(page, "console"):
        command, _, shown = block.strip().partition("\n")
        result = cli(*shlex.split(command)[2:])
        # Single networks on 38 rows go their own ways after the smallest rounding.
        tolerance = 0.3 if " compare " in command else 0.05
        for paragraph in shown.split("\n\n"):
            assert any(is_like(paragraph, own, tolerance) for own in result.out.split("\n\n")), result.out + result.err
    for line in "".join(code_blocks(page, "sh")).splitlines():
        words = shlex.split(line.removeprefix("python -m "), comments=True)
        if words[0] == "iigatorch":
            result = cli(*words[1:])
            assert result.status == 0, result.err
        elif words[0] == "make":
            assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
        elif words[0] == "python":
            assert (ROOT / words[1]).exists()
    for block in code_blocks(page, "python"):
        exec(block, {"__name__": __name__})
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https)([^)#]*)#?([^)]*)\)", prose):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target if target else page).read_text(encoding="utf-8"), re.MULTILINE
            )
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.usefixtures("_users_files")
@pytest.mark.parametrize("examples", RELEASED_EXAMPLES.values(), ids=RELEASED_EXAMPLES)
def test_a_releases_examples_still_run(examples):
    """Those of a page that today's manual still has in full have run above."""
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    commands, programs = examples["commands"], examples["programs"]
    if all(f"{line}\n" in manual for line in commands) and all(f"python\n{own}```" in manual for own in programs):
        return
    for line in commands:
        result = cli(*shlex.split(line, comments=True)[1:])
        assert result.status == 0, result.err
    for program in programs:
        exec(program, {"__name__": __name__})


@pytest.mark.usefixtures("_users_files")
def test_the_examples_in_the_help_are_valid():
    lines = re.findall(
        r"^  iigatorch (.*)", "".join([help_texts.OVERVIEW, *help_texts.COMMANDS.values()]), re.MULTILINE
    )
    assert len(lines) > 10
    assert [line for line in lines if " -m " not in line and cli(*line.split(), "--cfg").status] == []


def test_the_manual_has_every_setting_as_it_is():
    script = runpy.run_path(str(ROOT / "scripts" / "document_settings.py"))
    assert script["page"]() == script["PAGE"].read_text(encoding="utf-8"), "run scripts/document_settings.py"


@pytest.mark.parametrize(
    "module", ["iigatorch", *(f"iigatorch.{name}" for name in ("search", "finetune", "training", "optim"))]
)
def test_every_public_name_exists_and_is_documented(module):
    manual, loaded = "".join(page.read_text(encoding="utf-8") for page in PAGES), importlib.import_module(module)
    assert [name for name in loaded.__all__ if not (getattr(loaded, name) and re.search(rf"\b{name}\b", manual))] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_draw(path):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    stored = pictures(notebook := nbformat.read(path, 4))
    assert not re.search(r"(?<![\w+/])/(tmp|home|root|work|Users)/", path.read_text(encoding="utf-8"))
    nbclient.NotebookClient(notebook, timeout=120, resources={"metadata": {"path": "."}}).execute()
    assert pictures(notebook) == stored > 0
