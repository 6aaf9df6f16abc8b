"""Files written by earlier releases. They are never regenerated: a failure here needs a migration."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support import ROOT, cli, documented_code

from iigatorch import InputError, forecasting, load
from iigatorch.commands.forecast.results import Results
from iigatorch.forecasting import forecaster
from iigatorch.forecasting.models.network.components import season
from iigatorch.forecasting.models.network.components.base import LogUniform
from iigatorch.persistence import container
from iigatorch.persistence.migrations.format_1 import REGISTRY_NAMES
from iigatorch.reporting.exports import flattened
from iigatorch.search import PSO

FIXTURES = ROOT / "tests" / "fixtures"
FIRST = FIXTURES / "format-1"


def each(pattern):
    folders = sorted(FIXTURES.glob(f"format-*/{pattern}"))
    assert folders
    return pytest.mark.parametrize("folder", folders, ids=lambda path: path.relative_to(FIXTURES).as_posix())


def as_stored_and_saved_again(path):
    load(path).save("again.safetensors")
    return load(path), load("again.safetensors")


def assert_same(table, path, but=()):
    table.to_csv("found.csv", index=False)
    found, stored = (pd.read_csv(file).drop(columns=list(but)) for file in ("found.csv", path))
    pd.testing.assert_frame_equal(found, stored, rtol=1e-6, atol=0)


def assert_same_forecast(model, folder):
    future = pd.read_csv(folder / "future.csv") if (folder / "future.csv").exists() else None
    assert_same(model.predict(future, (50, 80, 95)), folder / "forecast.csv")
    results = Results.of(model, future, (80, 95), None)
    totals, bounds = results.all_totals, ["lo_80", "hi_80", "lo_95", "hi_95"]
    # Before 0.4.0, a price gave no revenue.
    if "revenue" not in pd.read_csv(folder / "totals.csv"):
        totals = totals.drop(columns="revenue", errors="ignore")
    assert_same(totals, folder / "totals.csv", but=bounds)
    # Sample paths are float32, so on another processor a bound near zero is only as exact as the upper one.
    stored = pd.read_csv(folder / "totals.csv")[bounds].to_numpy()
    size = np.abs(stored).max(axis=1, keepdims=True)
    np.testing.assert_allclose(totals[bounds] / size, stored / size, rtol=0, atol=1e-6)
    # A part is a difference of forecasts, and only as exact as they are.
    parts = pd.read_csv(folder / "explanation.csv")
    np.testing.assert_allclose(results.parts, parts, rtol=0, atol=1e-6 * parts.abs().max(axis=None))


def test_every_format_has_fixtures():
    assert all((FIXTURES / f"format-{version}").is_dir() for version in range(1, container.FORMAT_VERSION + 1))


@each("predictions.json")
@pytest.mark.parametrize("kind", ["mlp", "grey", "regressor", "forecaster"])
def test_a_model_of_the_steel_table_predicts_what_it_did(steel, folder, kind):
    for model in as_stored_and_saved_again(folder.with_name(f"{kind}.safetensors")):
        if kind == "forecaster":
            found = model.predict(steel[-2:].assign(year=[2019, 2020]))[["forecast", "lo_80", "hi_95"]]
        else:
            found = model.predict(steel[-2:])
        np.testing.assert_allclose(found, json.loads(folder.read_text())[kind], rtol=1e-7)


@each("forecasters/*")
def test_a_forecaster_gives_its_forecasts_backtest_and_effects(folder):
    for model in as_stored_and_saved_again(folder / "model.safetensors"):
        assert_same_forecast(model, folder)
        assert_same(model.backtest(), folder / "backtest.csv")
        for table in ("effects", "lifts", "backtest_forecasts", "shifts", "outliers", "models"):
            if (folder / f"{table}.csv").exists():
                assert_same(getattr(model, table)(), folder / f"{table}.csv")


# These are no choices: facts of the calendar, places in an array, and the tolerances of rounding.
FACTS = {
    "DAY", "HOUR", "MONTHS", "_NAMES", "_DAYS_IN_52_WEEKS", "SATURDAY", "SUNDAY", "WEDNESDAY",
    "_LEVEL", "_SLOPE", "NO_PLACE", "CALENDAR_INPUTS", "_TOLERANCE", "WEEKS_IN_A_YEAR",
}  # fmt: skip


def retuned(value):
    """With every number in it changed, and every pattern made to match nothing."""
    if type(value) in (int, float):
        return 2 * value + 1 if type(value) is int else 0.6 * value
    if type(value) in (tuple, list):
        return type(value)(map(retuned, value))
    if type(value) is dict:
        return {key: retuned(item) for key, item in value.items()}
    if isinstance(value, LogUniform):
        return LogUniform(**retuned(vars(value)))
    return (
        re.compile("(?!)") if isinstance(value, re.Pattern) else value + 1 if isinstance(value, np.ndarray) else value
    )


@pytest.fixture
def _retuned(monkeypatch):
    """Every constant and every default of a field in the forecaster, and in what it asks about series."""
    names = [found.name for found in pkgutil.walk_packages(forecasting.__path__, "iigatorch.forecasting.")]
    names += [f"iigatorch.series.{name}" for name in ("time.calendar", "time.holidays", "rates", "zeros")]
    for module in map(importlib.import_module, [*names, "iigatorch.core.blocks"]):
        for name, value in list(vars(module).items()):
            if name.isupper() and (name not in FACTS or isinstance(value, LogUniform)) and not name.startswith("MAX_"):
                monkeypatch.setattr(module, name, retuned(value))
            elif (
                dataclasses.is_dataclass(value)
                and value.__module__ == module.__name__
                and "series" not in module.__name__
            ):
                initialiser = inspect.unwrap(value.__init__)
                monkeypatch.setattr(initialiser, "__defaults__", retuned(initialiser.__defaults__))


@each("forecasters/*")
@pytest.mark.usefixtures("_retuned")
def test_retuning_every_constant_changes_no_stored_answer(folder):
    assert_same_forecast(load(folder / "model.safetensors"), folder)


def test_that_retuning_does_change_a_new_forecast(request, steel):
    def forecast():
        return forecaster.Forecaster(members=4, backtests=0).fit(steel, "steel_sales", "year", drivers=[]).predict()

    before = forecast()["forecast"]
    request.getfixturevalue("_retuned")
    assert not np.allclose(forecast()["forecast"], before, rtol=1e-4)


@pytest.mark.parametrize("name", ["monthly", "daily", "many-series", "gaps"])
def test_a_doubled_seasonal_period_is_noticed(name, monkeypatch):
    original, folder = season.Season.autocovariances, FIRST / "forecasters" / name
    monkeypatch.setattr(
        season.Season,
        "autocovariances",
        lambda self, *arguments: original(dataclasses.replace(self, period=2 * self.period), *arguments),
    )
    with pytest.raises(AssertionError, match="forecast"):
        assert_same_forecast(load(folder / "model.safetensors"), folder)


def test_a_component_that_a_file_lacks_is_off_and_an_unknown_one_is_refused():
    kind, document, arrays = container.unpack(FIRST / "forecasters" / "daily" / "model.safetensors")
    components = document["model"]["network"]["prior"]["process"]["components"]

    def forecast():
        Path("model").write_bytes(container.pack(kind, document, arrays))
        return load("model").predict()["forecast"]

    weekly = forecast()
    components["tide"] = components.pop("season")
    with pytest.raises(InputError, match="tide"):
        forecast()
    del components["tide"]
    assert forecast().std() < weekly.std() / 2


def test_a_forecaster_keeps_its_search():
    assert load(FIRST / "forecasters" / "monthly" / "model.safetensors").optimizer == "pso"


@each("two-outputs")
def test_a_regressor_with_text_and_two_outputs_and_its_export(folder):
    rows, expected = pd.read_csv(folder / "rows.csv"), pd.read_csv(folder / "predictions.csv")
    for model in as_stored_and_saved_again(folder / "model.safetensors"):
        np.testing.assert_allclose(np.hstack(model.predict(rows, return_std=True)), expected, rtol=1e-6)
        assert model.optimizer == PSO(population=6, generations=3)
    namespace = {}
    exec(documented_code("model-format.md", "def predict"), namespace)
    exported = namespace["predict"](json.loads((folder / "export.json").read_text()), rows)
    np.testing.assert_allclose(exported, expected[["sales", "change"]], rtol=1e-6)


@each("checkpoints/*")
def test_a_checkpoint_resumes_to_its_result(folder):
    shutil.copytree(folder, "out", ignore=lambda _, names: set(names) - {"checkpoint.safetensors"})
    stored = (folder / "arguments.txt").read_text().split()
    result = cli("train", *stored, "resume=true", "output_dir=out", "figures=false")
    assert "no checkpoint" not in result.text
    assert_same(result.csv()[["year", "predicted"]], folder / "predictions.csv")


@each("configs/*")
def test_a_config_runs_with_every_value_that_it_holds(folder):
    def settings(path):
        flat = flattened(yaml.safe_load((path / "config.yaml").read_text()))
        methods = flat.pop("methods", [])
        flat |= flattened({f"method {index}": method for index, method in enumerate(methods)})
        return {key.replace("_target_", "name"): REGISTRY_NAMES.get(str(value), value) for key, value in flat.items()}

    shutil.copy(FIRST / "forecaster.safetensors", "model.safetensors")
    shutil.copy(FIXTURES / "format-3" / "mlp.safetensors", ".")
    result = cli(folder.name.partition("-")[0], "--config-dir", folder, "--config-name", "config")
    stored, used = settings(folder), settings(result.folder)
    assert {key: used[key] for key in stored} == stored
    assert "_target_" not in (result.folder / "config.yaml").read_text()


@pytest.mark.parametrize("path", [*REGISTRY_NAMES, "iigatorch.search.PSO", "iigatorch.finetune.LM"])
def test_every_class_path_of_an_old_config_resolves(path):
    group = {"search": "optimizer", "finetune": "finetune"}.get(path.split(".")[1], "model")
    chosen = yaml.safe_load(cli("train", f"{group}._target_={path}", "--cfg").out)[group]
    assert chosen["name"] == REGISTRY_NAMES.get(path, path.rpartition(".")[2].lower())
