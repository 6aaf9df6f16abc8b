"""A researcher's study from the command line: train, explain, compare and optimize."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from support import QUICK, cli

from iigatorch import load
from iigatorch.reporting import figures
from iigatorch.reporting.figures import single
from iigatorch.reporting.training_charts import draw_scatter

SMALL_SEARCH = ["runs=3", "optimizer.population=10", "optimizer.generations=2"]


def experiment(rows):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform([40, 10, 100], [80, 60, 500], (rows, 3)), columns=["heat", "time", "stirring"])
    table["yield"] = 80 - (table["heat"] - 60) ** 2 / 10 + table["time"] / 15 + random.normal(0, 0.5, rows)
    table["noise"] = random.normal(size=rows)
    return table


def trained(table, *words):
    table.to_csv("study.csv", index=False)
    return cli("train", "study.csv", "data.target=yield", *SMALL_SEARCH, *words)


def test_a_peak_is_explained_drawn_and_found():
    fit = trained(experiment(120).drop(columns="noise"), "output_dir=fit")
    assert fit.csv("importance")["driver"].tolist() == ["heat", "time", "stirring"]
    assert re.search(
        r"heat .* peaks near (59|60|61) .* time .* rises .* No clear effect of its own: stirring", fit.text
    )
    for name in ("importance", "responses", "surface", "scatter"):
        assert imread(f"fit/{name}.png").shape[1] >= 5.6 * 300
        assert b"/Type3" not in Path(f"fit/{name}.pdf").read_bytes()
    assert "R² = 0.99" in Path("fit/report.html").read_text(encoding="utf-8")
    assert Path("fit/network.m").read_text().startswith("function Y = network(X)")

    limits = ['constraints=["time + heat/2 <= 70","min(heat, time) >= 1"]', "integers=[time]", "fixed={stirring:200}"]
    best = cli("optimize", "fit/model.safetensors", "maximize=[yield]", "ranges={heat:[50,70]}", *limits)
    assert best.csv("optimum").iloc[0, :3].tolist() == [pytest.approx(60, abs=1), pytest.approx(40, abs=1), 200]
    assert "Beside the rows observed" in best.text
    following = best.csv("next_runs")
    assert len(following) > 2
    assert (following["time"] + following["heat"] / 2 <= 70).all()
    front = cli("optimize", "model_path=fit/model.safetensors", "maximize=yield", "minimize=time")
    assert np.ptp(front.csv("optimum")["time"]) > 40


def test_a_noisy_target_costs_the_others_nothing():
    table, drivers = experiment(80), "data.drivers=[heat,time]"
    alone = trained(table, drivers, "figures=false")
    both = trained(table, drivers, "data.target=[noise,yield]")
    assert both.metrics["targets"]["yield"]["test"]["rmse"] < 1.2 * alone.metrics["test"]["rmse"]
    assert both.csv("importance")["target"].tolist() == ["noise", "noise", "yield", "yield"]
    assert {"scatter.png", "scatter_2.png", "responses_2.pdf"} <= set(both.metrics["files"])
    predicted = load(both.folder / "model.safetensors").predict(table)
    np.testing.assert_allclose(predicted.T.ravel(), both.csv()["predicted"])


def test_a_small_experiment_keeps_every_row_and_no_run_number():
    table = experiment(20).drop(columns="noise").assign(**{"Run order": np.random.default_rng(0).permutation(20) + 1})
    fit = trained(table, "figures=false")
    assert (fit.metrics["rows"], fit.metrics["folds"]) == ({"train": 20, "validation": 0, "test": 20}, 10)
    assert fit.metrics["drivers"] == ["heat", "time", "stirring"]
    rows = fit.csv()
    assert fit.metrics["test"]["rmse"] == pytest.approx(
        np.sqrt(((rows["cross_validated"] - rows["actual"]) ** 2).mean())
    )
    # A row's own value has no say in its cross-validated prediction.
    changed = trained(table.assign(**{"yield": table["yield"].where(table.index != 3, 500)}), "figures=false")
    assert changed.csv()["cross_validated"][3] == rows["cross_validated"][3]
    assert cli("compare", "study.csv", "data.target=yield", "methods=[ga]", *QUICK).metrics["splits"] == 5


def test_test_rows_may_be_listed_by_their_number():
    rows = trained(experiment(20), "data.test=[2,9,21]", "figures=false").csv()
    assert rows["row"][rows["split"] == "test"].tolist() == [2, 9, 21]
    assert trained(experiment(20), "data.test=[1]").fails_with("no usable row", "2 to 21")


def test_compare_does_not_overfit_by_default_and_names_it_when_it_does():
    table = experiment(60)
    table.assign(y=table["time"] / 20 + table["noise"]).drop(columns=["yield", "noise"]).to_csv("t.csv", index=False)
    words = ["compare", "t.csv", "data.target=y", "methods=[iiga]", *SMALL_SEARCH, "figures=false"]
    sound, loose = cli(*words), cli(*words, "finetune=lm_to_goal")
    assert sound.metrics["methods"]["iiga"]["rmse_mean"] < 1.2 * sound.metrics["methods"]["linear"]["rmse_mean"]
    assert ["Overfitted: iiga" in result.text for result in (sound, loose)] == [False, True]


def test_classes_get_a_warning():
    table = experiment(60)
    assert "look like classes" in trained(table.assign(**{"yield": 1 + table.index % 3}), *QUICK).text
    assert "look like classes" not in trained(table.round(), *QUICK).text


def test_a_file_without_a_header_is_read_by_position():
    table = experiment(60).drop(columns="noise")
    fit = trained(table, *QUICK)
    table.iloc[:3, :3].to_csv("new.csv", index=False, header=False)
    found = cli("predict", "new.csv", f"model_path={fit.folder}/model.safetensors")
    assert "in the model's order" in found.text
    np.testing.assert_allclose(found.csv()["predicted"], fit.csv()["predicted"][:3])
    table[:3].to_csv("new.csv", index=False, header=False)
    assert cli("predict", "new.csv", f"model_path={fit.folder}/model.safetensors").fails_with("no column")


def test_a_grey_model_is_asked_about_the_next_period(steel):
    fit = cli("train", *QUICK, "model=grey", "data=steel_seven", "features=all")
    path = fit.folder / "model.safetensors"
    best = cli("optimize", path, "maximize=steel_sales").csv("optimum")
    assert load(path).predict(best.assign(year=steel["year"].max() + 1)) == pytest.approx(best["steel_sales"][0])


@pytest.mark.parametrize(("name", "is_boxed"), [("Größe", False), ("\U00013000", True)])
def test_a_label_that_no_font_can_draw_gets_a_warning_and_no_legend_hides_data(said, name, is_boxed):
    figure = single(draw_scatter, name, {"training": (np.arange(3.0), np.arange(3.0))})
    figures.figure_files({"scatter": figure})
    assert ("Noto Sans CJK" in said()) == is_boxed
    (axes,) = figure.axes
    assert 0 <= axes.get_legend().get_window_extent().y0 < axes.get_legend().get_window_extent().y1 < axes.bbox.y0
