"""Rewrites the keys in docs/configuration.md from the settings classes."""

import dataclasses
import json
import re
import typing
from pathlib import Path

from iigatorch.commands.compare.job import CompareJob
from iigatorch.commands.forecast.job import ForecastJob
from iigatorch.commands.job import FittingJob, Job
from iigatorch.commands.optimize.job import OptimizeJob
from iigatorch.commands.predict.job import PredictJob
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.commands.source import DataSource
from iigatorch.commands.train.job import TrainJob
from iigatorch.commands.tune.job import TuneJob
from iigatorch.features.pipeline import Features
from iigatorch.finetune import LM, Adam, Bayesian, GradientDescent, Pruning
from iigatorch.finetune.base import FineTuner
from iigatorch.networks.named import ARCHITECTURES
from iigatorch.search import ALGORITHMS, Algorithm
from iigatorch.tabular.stack_design import RegressorSettings
from iigatorch.training.models import MLPSettings, ModuleSettings
from iigatorch.training.recipe import Restarts

PAGE = Path(__file__).parents[1] / "docs" / "configuration.md"
MARK = "<!-- scripts/document_settings.py writes all that follows -->\n"


def search_sections() -> list[tuple[str, str, type, type | None]]:
    """One for each search that has keys of its own, headed by all the searches that inherit them."""
    sections: list[tuple[str, str, type, type | None]] = []
    for kind in sorted(ALGORITHMS.values(), key=lambda kind: [base.__name__ for base in reversed(kind.__mro__)]):
        if dataclasses.fields(kind) != dataclasses.fields(kind.__base__):
            names = ", ".join(f"`{name}`" for name, other in sorted(ALGORITHMS.items()) if issubclass(other, kind))
            sections.append((f"`optimizer`: {names}", "optimizer.", kind, kind.__base__))
    return sections


# Heading, prefix of the keys, class, and the class whose keys stand under an earlier heading.
SECTIONS = [
    ("Every command", "", Job, None),
    ("Every command that trains", "", FittingJob, Job),
    ("`forecast`", "", ForecastJob, FittingJob),
    ("`predict`", "", PredictJob, Job),
    ("`optimize`", "", OptimizeJob, Job),
    ("`train`, `tune`, `compare` and `reproduce`", "", RecipeJob, FittingJob),
    ("`train` and `tune`", "", TrainJob, RecipeJob),
    ("`tune`", "", TuneJob, TrainJob),
    ("`compare`", "", CompareJob, RecipeJob),
    ("`data`", "data.", DataSource, None),
    ("`features`", "features.", Features, None),
    ("`model=mlp`", "model.", MLPSettings, None),
    *((f"`model={name}`", "model.", kind, None) for name, kind in ARCHITECTURES.items()),
    ("`model=module`", "model.", ModuleSettings, None),
    ("`model=regressor`", "model.", RegressorSettings, None),
    ("Every `optimizer`", "optimizer.", Algorithm, None),
    *search_sections(),
    ("Every `finetune`", "finetune.", FineTuner, None),
    ("`finetune=lm` and `bayesian`", "finetune.", LM, FineTuner),
    ("`finetune=bayesian`", "finetune.", Bayesian, LM),
    ("`finetune=gd`", "finetune.", GradientDescent, FineTuner),
    ("`finetune=adam`", "finetune.", Adam, FineTuner),
    ("`pruning`", "pruning.", Pruning, None),
    ("`restarts`", "restarts.", Restarts, None),
]


def keys(prefix: str, kind: type, base: type | None) -> str:
    inherited = dataclasses.fields(base) if base else ()
    lines = []
    for field in dataclasses.fields(kind):
        if "meaning" in field.metadata and field not in inherited:
            annotation = typing.get_type_hints(kind)[field.name]
            choices = typing.get_args(annotation) if typing.get_origin(annotation) is typing.Literal else ()
            meaning = field.metadata["meaning"]
            options = (
                f" One of {', '.join(f'`{choice}`' for choice in choices)}."
                if any(f"`{choice}`" not in meaning for choice in choices if choice != field.default)
                else ""
            )
            default = json.dumps(field.default, separators=(",", ":")).strip('"')
            lines.append(f"- `{prefix}{field.name}={default}`: {meaning}{options}")
    return "\n".join(lines)


def page() -> str:
    lists = (f"\n### {heading}\n\n{keys(*rest)}\n" for heading, *rest in SECTIONS)
    searches = ", ".join(f"`{name}`" for name in sorted(ALGORITHMS))
    written = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return re.sub(r"(?m)^(\| `optimizer` \| )[^|]*", rf"\1{searches} ", written) + MARK + "".join(lists)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
