"""Running commands in the test's own process."""

import contextlib
import io
import json
import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from iigatorch.cli.main import run

QUICK = ["runs=2", "optimizer.population=10", "optimizer.generations=4", "finetune.epochs=10", "figures=false"]
ROOT = Path(__file__).parents[1]
RELEASES = sorted((ROOT / "tests" / "fixtures").glob("release-*"))
CASES = ROOT / "tests" / "cases"
"""Made-up inputs. truth/ has the futures of some, without noise."""


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def folder(self):
        assert self.status == 0, self.err
        return Path(self.out.rpartition("The files are in")[2].strip()).resolve()

    @property
    def text(self):
        return " ".join((self.out + self.err).split())

    @property
    def metrics(self):
        return json.loads((self.folder / "metrics.json").read_text(encoding="utf-8"), parse_constant=_not_json)

    def csv(self, name="predictions"):
        return pd.read_csv(self.folder / f"{name}.csv")

    def fails_with(self, *phrases):
        errors = [line for line in self.err.splitlines() if line.startswith("Error: ")]
        assert (self.status, len(errors)) == (1, 1), self.err
        assert self.err.endswith(errors[0] + "\n")
        return all(phrase in errors[0] for phrase in phrases)


def _not_json(constant):
    raise ValueError(f"{constant} is not valid JSON")


def cli(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = run([str(argument) for argument in arguments])
    return Result(status, out.getvalue(), err.getvalue())


def own_file(table, name="own.csv", target="steel_sales", time="year"):
    table.to_csv(name, index=False)
    return [f"data.path={name}", f"data.target={target}", *([f"data.time={time}"] if time else [])]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and ".part" not in str(path)}


def code_blocks(path, language):
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def documented_code(page, containing, language="python"):
    (block,) = [block for block in code_blocks(ROOT / "docs" / page, language) if containing in block]
    return block
