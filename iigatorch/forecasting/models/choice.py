"""Which model a panel gets."""

from iigatorch.core.errors import listing, note
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.models.base import Model
from iigatorch.forecasting.models.dynamic.model import DynamicRegression
from iigatorch.forecasting.models.network.model import NetworkModel
from iigatorch.forecasting.settings import ForecastSettings

MODELS: dict[str, type[Model]] = {"network": NetworkModel, "dynamic": DynamicRegression}
"""Under the names that model files know them by."""


def choose_model(panel: Panel, settings: ForecastSettings, changed: set[str]) -> tuple[Model, Panel]:
    """The model, and the panel as far back as it looks. `changed` names the settings that are not at their default."""
    name = max(MODELS, key=lambda name: MODELS[name].priority(panel, settings))
    kind = MODELS[name]
    for_others = {setting for other in MODELS.values() for setting in other.own_settings} - set(kind.own_settings)
    if ignored := sorted(changed & for_others):
        note(f"This table gets the {name} model, which ignores {listing(ignored)}.")
    max_history = settings.max_history or kind.usual_history
    if panel.lengths.max() > max_history:
        note(f"Only the last {max_history:,} periods are used. To use more, raise max_history.")
    panel = panel.latest(max_history)
    return kind.for_panel(panel, settings), panel
