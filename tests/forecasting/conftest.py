import pytest
from support import documented_code

from iigatorch.forecasting.models.choice import MODELS


@pytest.fixture
def toy_model(monkeypatch):
    """The manual's example, registered."""
    namespace = {"__name__": __name__}
    exec(documented_code("adding-a-model.md", "class RecentMean"), namespace)
    monkeypatch.setitem(MODELS, "recent mean", namespace["RecentMean"])
    return namespace["RecentMean"]
