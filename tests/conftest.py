import gc
import os
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import HealthCheck, settings
from jaxtyping import config, install_import_hook

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "iigatorch"
# Numba cannot compile a function that the hook has wrapped.
UNCOMPILED = [
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
    for pattern in ("search/[!_]*.py", "finetune/[!_]*.py", "forecasting/models/**/[!_]*.py")
    for path in PACKAGE.glob(pattern)
    if path.stem != "kernels"
]
ENGINE = (*UNCOMPILED, "networks.mlp", "networks.grey")
# Holds the numerical core to the shapes in its annotations.
install_import_hook([f"iigatorch.{name}" for name in ENGINE], "shapes.checked")

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# Test processes run side by side, and would otherwise fight over the cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

# As in the command itself: sweeping all that was imported, again and again, would take a tenth of the time.
gc.set_threshold(200_000, 20, 20)


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="Without a GPU, its tests fail instead of skipping.")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        (pytest.fail if item.config.getoption("--require-gpu") else pytest.skip)("needs a GPU")


@pytest.fixture
def uniform():
    """Seeded float64 draws from [-1, 1] of any shape."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.rand(*shape, generator=generator, dtype=torch.float64) * 2 - 1


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _leaving_the_environment_as_it_was():
    """A variable that one test leaves behind could hide a fault from the next."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(autouse=True)
def _forgetting_what_was_found_of_the_devices(monkeypatch):
    from iigatorch.core import gpus, kernels

    gpus.why_no_gpu.cache_clear()
    gpus.why_unusable.cache_clear()
    monkeypatch.setattr(kernels, "_failed", set())


@pytest.fixture
def said():
    """A function that gives all our warnings and notes so far, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield lambda: "\n".join(str(warning.message) for warning in caught)


@pytest.fixture
def batch_elements(monkeypatch):
    """A function that sets the size of a forecaster's batches."""
    from iigatorch.forecasting import forecaster, rules

    return lambda elements: monkeypatch.setattr(forecaster, "Rules", lambda: rules.Rules(batch_elements=elements))


@pytest.fixture(params=["in bulk", "row by row"])
def either_route(request, monkeypatch):
    """Text is split by pandas where it is regular, and otherwise by Python."""
    if request.param == "row by row":
        monkeypatch.setattr("iigatorch.tables.grid.text.parsed_in_bulk", lambda *_: None)


@pytest.fixture
def steel():
    from iigatorch import shipped_table

    return shipped_table("steel")


@pytest.fixture(autouse=True)
def _shapes_checked_in_the_cores_own_tests(request):
    """Elsewhere the checks would only repeat themselves, and they make small fits several times as slow."""
    checked = ("search", "finetune", "networks", "training", "models")
    config.update("jaxtyping_disable", request.path.parent.name not in checked)


@pytest.fixture
def small_catalogues(monkeypatch):
    """A few short daily series then share their search and get the pooled network."""
    monkeypatch.setattr("iigatorch.forecasting.models.pooled.scope._CATALOGUE", 4)
    monkeypatch.setattr("iigatorch.forecasting.models.pooled.scope._FEWEST_DAYS", 0)
