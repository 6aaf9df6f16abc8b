import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf
from support import QUICK, ROOT, cli, own_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from iigatorch.cli.groups import CONF
from iigatorch.commands.folder import RunFolder
from iigatorch.finetune import FINE_TUNERS
from iigatorch.search import ALGORITHMS

YEARS = [1995, 1996, 1997, 2002, 2004, 2009, 2010]


def test_the_default_run():
    result = cli("train")
    metrics, table = result.metrics, result.csv()
    test = table[table["split"] == "test"]
    assert (metrics["topology"], metrics["runs"], metrics["kernel"]) == ([8, 10, 1], 20, "fused")
    assert metrics["test"]["mape"] == pytest.approx((test["predicted"] / test["actual"] - 1).abs().mean())
    assert metrics["test"]["mape"] <= 0.1372
    assert metrics["test_spread"]["rmse"]["std"] > 0
    assert test["year"].tolist() == YEARS
    assert all(
        phrase in result.text
        for phrase in ("inside the training period", "linear model", "fused", "generation 100 of 100")
    )
    assert max(map(len, result.out.splitlines())) <= 80
    assert "\x1b" not in result.out + result.err

    events = EventAccumulator(str(result.folder / "tensorboard")).Reload()
    for name in ("best_fitness", "mean_fitness", "diversity", "concentration", "crossover_prob", "mutation_prob"):
        assert events.Scalars(f"search/{name}")[-1].step == 100
    assert all(len(events.Scalars(f"finetune/{name}")) > 10 for name in ("loss", "mu", "gamma"))
    assert events.Scalars("final/test_mape")[0].value == pytest.approx(metrics["test"]["mape"])
    assert events.Tags()["images"] == ["predicted_against_actual"]
    (content,) = events.PluginTagToContent("hparams").values()
    assert (
        metadata.parse_session_start_info_plugin_data(content).hparams["optimizer.crossover_prob"].number_value == 0.75
    )
    assert len(list((result.folder / "tensorboard").iterdir())) == 1


@pytest.mark.parametrize("extra", [[], ["features.components=0.95", "model.hidden=auto", "model.candidates=[2,3]"]])
def test_test_rows_have_no_say(steel, extra):
    def predictions(table):
        return cli("train", *QUICK, *own_file(table), "features=grey", f"data.test={YEARS}", *extra).csv()["predicted"]

    test, clean = steel["year"].isin(YEARS), predictions(steel)
    wild = steel.assign(steel_sales=steel["steel_sales"].mask(test, steel["steel_sales"] * -1000))
    assert predictions(wild).equals(clean)
    wild.loc[test, ["gdp", "steel_imports"]] *= 1000
    assert predictions(wild)[~test].equals(clean[~test])


def test_seeds_repeat_and_a_saved_config_repeats_the_run():
    first, other = cli("train", *QUICK, "seed=0"), cli("train", *QUICK, "seed=1")
    again = cli("train", "--config-dir", first.folder, "--config-name", "config")
    assert first.csv().equals(again.csv())
    assert not first.csv().equals(other.csv())


def test_an_own_file_inherits_nothing_and_is_sorted(steel):
    table = steel.rename(columns={"steel_sales": "Sales", "year": "Jahr"}).sample(frac=1, random_state=0)
    table.loc[24, "Sales"], table.loc[3, "gdp"] = np.nan, np.nan
    result = cli("train", *QUICK, *own_file(table, target="sales", time="jahr"))
    assert result.csv()["split"].tolist() == ["train"] * 19 + ["test"] * 5 + ["future"]
    assert result.metrics["topology"] == [9, 10, 1]
    assert '1 in "gdp"' in result.text
    assert "inside the training period" not in result.text


def test_without_time_a_random_fifth_is_tested_and_zero_leaves_mape_undefined(steel):
    table = pd.concat([steel.assign(steel_sales=[0, 0, 0, 0, 1] * 5)] * 3)
    result = cli("train", *QUICK, *own_file(table, time=None))
    rows = result.csv().query("split == 'test'")["row"].tolist()
    assert len(rows) == 15
    assert rows != list(range(62, 77))
    assert result.metrics["test"]["mape"] is None
    assert result.metrics["test"]["rmse"] > 0
    assert (result.csv()["predicted"] >= 0).all()


@pytest.mark.parametrize("name", ["销售 (2024)", r"50% a\b", "${oc.env:HOME}", "${", "null, or = [not]", "???"])
def test_names_and_paths_are_taken_as_typed(steel, name):
    steel.rename(columns={"steel_sales": name, "year": "年份", "gdp": "产值 (亿)"}).to_excel(
        f"{name}.xlsx", index=False
    )
    result = cli(
        "train",
        *QUICK,
        f"data.path={name}.xlsx",
        f"data.target={name}",
        "data.time=年份",
        "data.drivers=[产值 (亿), steel_exports]",
        f"output_dir={name}",
    )
    assert result.metrics["drivers"] == ["产值 (亿)", "steel_exports"]
    saved = OmegaConf.to_container(OmegaConf.load(Path(name, "config.yaml")), resolve=True)
    assert saved["data"]["target"] == name


@pytest.mark.parametrize("choice", sorted(f"{path.parent.name}={path.stem}" for path in CONF.glob("*/*.yaml")))
def test_every_config_composes(choice):
    assert cli("train", choice, "--cfg").status == 0


def test_yaml_files_name_the_same_classes_as_the_library():
    for group, known in (("optimizer", ALGORITHMS), ("finetune", FINE_TUNERS)):
        for name, kind in known.items():
            config = OmegaConf.create(cli("train", f"{group}={name}", "--cfg").out)[group]
            assert config.pop("name") == name
            assert kind(**config) == kind()


@pytest.mark.parametrize(
    ("choices", "topology"),
    [
        (["experiment=paper"], [3, 10, 1]),
        (["experiment=coal"], [9, 16, 1]),
        (["experiment=inventory"], [5, 10, 1]),
        (["experiment=industry"], [7, 1]),
        (["data=grunfeld", "model.hidden=[4,3]"], [13, 4, 3, 1]),
        (["data.target=[steel_sales,gdp]", "features=all"], [8, 20, 2]),
        (["data.target=[steel_sales,gdp]", "features=all", "finetune=lm"], [8, 10, 2]),
    ],
)
def test_presets_and_shapes(choices, topology):
    result = cli("train", *QUICK, *choices)
    assert result.metrics["topology"] == topology
    assert ("on other data" in result.text) == choices[0].endswith(("coal", "inventory", "industry"))


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("optimizer.crosover_prob=0.5", 'optimizer.crosover_prob is not a setting. Did you mean "crossover_prob"'),
        ("optimizer.crossover_prob=2", "optimizer.crossover_prob must be at least 0 and at most 1"),
        ("optimizer=iigaa", 'Did you mean "iiga"'),
        ("run=3", 'Did you mean "runs"'),
        ("runs=many", "runs must be a whole number"),
        ("runs=1,2", "Add -m"),
        ("runs=[1", "cannot be read"),
        ("runs=${nothing}", "nothing"),
        ("runs.x=1", "runs"),
        ("seed", "key=value"),
        ("model.hidden=[]", "must not be an empty list"),
        ("pruning.variance=-1", "pruning.variance must be at least 0"),
        ("device=cuda:99", "device=cuda:99"),
        ("data.target=sale", "no column"),
        ("data.test=[1950]", "lists 1950"),
        ("data.test=0.95", "at least 3 rows"),
        ("data.test=1.5", "share"),
        ("data.drivers=[steel_sales]", "cannot also be a driver"),
        ("data.path=nowhere.csv", "no file nowhere.csv"),
        ("optimizer.population=100000000", "GB of memory"),
        ("optimizer._target_=os.system", "not a kind of Algorithm"),
        ("resume=true", "output_dir"),
    ],
)
def test_a_mistake_gets_one_line(argument, message):
    assert cli("train", argument).fails_with(message)


def test_runs_in_the_same_second_get_different_folders():
    assert len({RunFolder(None, "train", overwrite=False).path for _ in range(3)}) == 3


@pytest.mark.parametrize(
    "arguments",
    [["--help"], ["--version"], *([name, "-h"] for name in ("train", "forecast", "predict", "compare", "reproduce"))],
)
def test_help_imports_nothing_heavy(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "iigatorch", *arguments], capture_output=True, text=True, check=True
    )
    assert not {line.split("|")[-1].strip() for line in done.stderr.splitlines()} & {"torch", "numpy", "hydra"}
    assert "iigatorch" in done.stdout
    assert max(map(len, done.stdout.splitlines())) <= 80


def test_a_sweep_finishes_past_failures_and_ranks_by_validation_loss():
    result = cli(
        "train",
        "-m",
        *QUICK,
        "data.validation=0.2",
        "optimizer=iiga,ga",
        "optimizer.mutation_prob=0.1,7",
        "output_dir=结果 (1)",
    )
    table = pd.read_csv("结果 (1)/sweep.csv")
    assert result.status == 1
    assert table["error"].notna().tolist() == [False, False, True, True]
    assert table["validation_loss"][:2].is_monotonic_increasing
    assert set(table["optimizer"][:2]) == {"iiga", "ga"}
    assert "at most 1" in Path("结果 (1)/1/error.txt").read_text()
    assert cli("train", "-m", "runs=1,2", "output_dir=结果 (1)").fails_with("already holds")
    assert cli("train", "-m", "runs=1,2", "sed=1").fails_with('Did you mean "seed"')


def test_a_built_wheel_runs_from_any_folder():
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", Path("dist").resolve()], cwd=ROOT, check=True
    )
    shutil.unpack_archive(next(Path("dist").iterdir()), "site", "zip")
    code = (
        "import sys; sys.path.insert(0, 'site'); from iigatorch.cli import groups, main; "
        "assert 'site' in groups.CONF.parts; main.main()"
    )
    subprocess.run([sys.executable, "-c", code, "train", *QUICK, "kernel=torch", "output_dir=out"], check=True)
    assert Path("out/report.html").exists()
