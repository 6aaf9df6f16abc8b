"""Local optimisers that finish what a search began. Every run is on its own course."""

from iigatorch.finetune.adam import Adam
from iigatorch.finetune.base import FineTuner, NoFineTuning
from iigatorch.finetune.bayesian import Bayesian
from iigatorch.finetune.gradient import GradientDescent
from iigatorch.finetune.lm import LM
from iigatorch.finetune.pruning import Pruning

__all__ = ["LM", "Adam", "Bayesian", "GradientDescent", "NoFineTuning", "Pruning"]

FINE_TUNERS: dict[str, type[FineTuner]] = {
    "bayesian": Bayesian,
    "lm": LM,
    "gd": GradientDescent,
    "adam": Adam,
    "none": NoFineTuning,
}
