"""The methods of a comparison, and the baselines that they are set against."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from iigatorch.core.errors import InputError, quoted
from iigatorch.core.settings import Settings, registered_name
from iigatorch.finetune import FINE_TUNERS, Pruning
from iigatorch.finetune.base import FineTuner
from iigatorch.search import Algorithm, NoSearch, RandomSearch
from iigatorch.search.base import LENT_SETTINGS

_SIMPLE_METHODS = ("linear", "last value", "GM(1,1)", "logistic", "commonest")


@dataclass(frozen=True, kw_only=True)
class Method(Settings):
    name: str
    optimizer: Algorithm
    finetune: FineTuner
    pruning: Pruning | None = None

    @property
    def finetune_name(self) -> str:
        return registered_name(self.finetune, FINE_TUNERS) or type(self.finetune).__name__

    def differs_only_in_search(self, other: "Method") -> bool:
        return (self.finetune, self.pruning) == (other.finetune, other.pruning)


def with_baselines(given: Sequence[Method], configured: Method) -> list[Method]:
    """Random search and no search, fine-tuned as the first method is, since it is tested against them."""
    methods, reference = list(given), given[0] if given else configured
    lent = {key: getattr(configured.optimizer, key) for key in LENT_SETTINGS}
    for name, kind in (("random", RandomSearch), ("none", NoSearch)):
        if not any(type(own.optimizer) is kind and own.differs_only_in_search(reference) for own in methods):
            is_taken = any(own.name == name and type(own.optimizer) is kind for own in methods)
            title = f"{name}, as {reference.name}" if is_taken else name
            methods.append(replace(reference, name=title, optimizer=kind(**lent)))
    names = [*(method.name for method in methods), *_SIMPLE_METHODS]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"methods has {quoted(repeated)} twice, or as the name of a baseline. Give each its own name.")
    return methods
