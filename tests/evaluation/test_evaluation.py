import numpy as np
import pytest
from scipy.stats import mannwhitneyu
from sklearn.linear_model import LinearRegression

from iigatorch.commands.reproduce import steel_paper
from iigatorch.evaluation import baselines
from iigatorch.evaluation.metrics import scores
from iigatorch.evaluation.significance import holm, pairwise_tests


@pytest.mark.parametrize(
    ("method", "printed"),
    [("BP", [0.3754, 9142.74, 0.2596]), ("IGA-BP", [0.3574, 4284.04, 0.8374]), ("IIGA-BP", [0.1372, 1016.05, 0.9909])],
)
def test_table_8_follows_from_table_7(steel, method, printed):
    predicted = steel_paper.PREDICTIONS[method]
    found = scores(steel.set_index("year")["steel_sales"][predicted.index].to_numpy(), predicted.to_numpy())
    assert [round(found["mape"], 4), round(found["rmse"], 2), round(found["nse"], 4)] == pytest.approx(
        printed, rel=2e-6
    )


def test_a_zero_leaves_only_mape_undefined():
    found = scores(np.array([0.0, 2]), np.array([1.0, 5]))
    assert np.isnan(found.pop("mape"))
    assert found == {
        "rmse": 5**0.5,
        "nse": -4,
        "mae": 2,
        "mse": 5,
        "sse": 10,
        "r2": -4,
        "mbe": 2,
        "rpd": 2**0.5 / 5**0.5,
    }


def test_linear_and_last_value(uniform):
    inputs, target, known = uniform(20, 3).numpy() * [1, 1e6, 1e-3], uniform(20).numpy(), np.arange(20) < 15
    expected = LinearRegression().fit(inputs[known] / [1, 1e6, 1e-3], target[known]).predict(inputs / [1, 1e6, 1e-3])
    np.testing.assert_allclose(baselines.linear(inputs, target, known), expected)
    known = np.array([False, True, False, True, False, False])
    assert baselines.last_value(np.arange(6.0), known)[~known].tolist() == [1, 1, 3, 3]


@pytest.mark.parametrize(("a", "b"), [(-0.08, 40.0), (0.05, 90.0)])
def test_gm11_recovers_known_parameters(a, b):
    series = [50.0]
    for _ in range(11):
        series.append((b - a * sum(series)) / (1 + a / 2))
    series = np.array(series)
    assert baselines.gm11_parameters(series) == pytest.approx((a, b))
    np.testing.assert_allclose(baselines.gm11(series, np.arange(12) < 9), series, rtol=2e-3)


def test_holm_on_a_worked_example():
    assert holm(np.array([0.01, 0.04, 0.03, 0.005])) == pytest.approx([0.03, 0.06, 0.06, 0.02])


def test_rank_tests_find_a_shift_and_nothing_else(uniform):
    samples = {
        "same": uniform(20).numpy(),
        "ours": uniform(20).numpy(),
        "worse": uniform(20).numpy() + 2,
        "fixed": np.array([-3.0]),
    }
    tests = pairwise_tests(samples, "ours").set_index("second")
    assert (tests["p_holm"] < 0.05).to_dict() == {"same": False, "worse": True, "fixed": True}
    assert tests["chance_first_is_lower"][["worse", "fixed"]].tolist() == [1, 0]
    assert tests["p"]["same"] == mannwhitneyu(samples["ours"], samples["same"]).pvalue
