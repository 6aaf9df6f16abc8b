"""The config groups whose `name` chooses a settings class."""

from collections.abc import Mapping

from iigatorch.core.settings import Settings
from iigatorch.finetune import FINE_TUNERS
from iigatorch.finetune.base import FineTuner
from iigatorch.networks.architecture import ModelSettings
from iigatorch.networks.named import ARCHITECTURES
from iigatorch.search import ALGORITHMS, Algorithm
from iigatorch.tabular.stack_design import RegressorSettings
from iigatorch.training.models import GreySettings, MLPSettings, ModuleSettings

MODELS: dict[str, type[ModelSettings]] = {
    "mlp": MLPSettings,
    "grey": GreySettings,
    "regressor": RegressorSettings,
    "module": ModuleSettings,
    **ARCHITECTURES,
}
REGISTRIES: dict[type[Settings], Mapping[str, type[Settings]]] = {
    Algorithm: ALGORITHMS,
    FineTuner: FINE_TUNERS,
    ModelSettings: MODELS,
}
