"""The settings that `train` and `compare` share."""

from dataclasses import dataclass, field, replace

from iigatorch.commands.classes import with_classes
from iigatorch.commands.dataset import Dataset
from iigatorch.commands.job import FittingJob
from iigatorch.commands.preparing import Prepared, prepare
from iigatorch.commands.source import DataSource, Table
from iigatorch.core.devices import choose_device
from iigatorch.core.errors import InputError, listing, warn
from iigatorch.core.settings import setting
from iigatorch.features.pipeline import Features
from iigatorch.finetune import Bayesian, Pruning
from iigatorch.finetune.base import FineTuner
from iigatorch.networks.architecture import ModelSettings
from iigatorch.networks.criteria import CRITERIA, Huber, LossName
from iigatorch.networks.loss import Kernel
from iigatorch.search import IIGA, Algorithm
from iigatorch.tabular.stack_design import RegressorSettings
from iigatorch.training.models import GreySettings, MLPSettings
from iigatorch.training.recipe import Bounds, Recipe, Restarts, as_interval

_OVERFITTED = 2
# Targets are scaled to ±1, within which torch's δ of 1 would leave nearly every error squared.
_CRITERIA = CRITERIA | {"huber": Huber(delta=0.1)}
_INSIDE_NOTE = "The test rows lie inside the training period, so this measures interpolation, not forecasting."
_WINDOW_NOTE = "Each test row is predicted from the true values before it, so these are errors one period ahead."


@dataclass(frozen=True, kw_only=True)
class RecipeJob(FittingJob):
    runs: int = setting(20, "Independent runs, trained together.", at_least=1)
    loss: LossName | None = setting(
        None,
        "`mse`, `mae`, `huber` (squared up to a twentieth of the target's range) or `cross_entropy`, which takes whole "
        "numbers as classes. null is `mse`, or `cross_entropy` for labels.",
    )
    search_batch: int | None = setting(
        None, "The search scores each generation on so many random rows. null is all rows.", at_least=1
    )
    kernel: Kernel = setting(
        "auto",
        "`fused` is the kernels for the CPU or a GPU, `torch` their reference, and `compiled` is torch.compile. "
        "auto is fused where it can be.",
    )
    bounds: Bounds = setting(
        None, "The search keeps every weight within ± this number, or within [lower,upper]. null is about ±1."
    )
    never_negative: bool | None = setting(
        None, "Whether predictions stop at 0. null is true for a target that was never negative in training."
    )
    figures: bool | None = setting(
        None, "Save each figure as PNG and PDF, and one in TensorBoard. null is true, except in a sweep."
    )
    note: str | None = setting(None, "A line to show with the result.")
    data: DataSource
    features: Features = field(default_factory=Features)
    model: ModelSettings = field(default_factory=MLPSettings)
    optimizer: Algorithm = field(default_factory=IIGA)
    finetune: FineTuner = field(default_factory=Bayesian)
    pruning: Pruning | None = None
    restarts: Restarts | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bounds is not None:
            as_interval(self.bounds)

    def table(self) -> Table:
        table = with_classes(self.data.read(), self.loss, bool(self.data.lags))
        if table.classes and isinstance(self.model, GreySettings | RegressorSettings):
            raise InputError(
                f'"{table.targets[0]}" is to be classified, and this model predicts amounts. Use model=mlp.'
            )
        return table

    def prepare(self, data: Dataset, is_a_fold: bool = False) -> Prepared:
        prepared = prepare(data, self.features, self.model, self.runs, self.seed, choose_device(self.device))
        if is_a_fold:
            # Each column's extremes must lie in some fold, so leaving the training range is no news.
            prepared.encoding.warn_of_unseen_categories(data.frame)
        else:
            prepared.encoding.warn_of_novelty(data.frame)
        if data.table.classes:
            return replace(prepared, never_negative=False, criterion=_CRITERIA["cross_entropy"])
        return replace(prepared, never_negative=self.never_negative, criterion=_CRITERIA[self.loss or "mse"])

    @property
    def inputs(self) -> list[str]:
        return self.data.inputs

    @property
    def recipe(self) -> Recipe:
        parts = (self.optimizer, self.finetune, self.pruning, self.restarts, self.kernel, self.bounds)
        return Recipe(*parts, self.search_batch, chooses_devices=self.device == "auto")

    def warn_of_overfitting(self, errors: dict[str, tuple[float, float, FineTuner]], linear: float) -> None:
        """`errors` are each one's RMSE on the training and on the test rows, and its fine-tuner."""
        tuners = {name: own for name, (seen, new, own) in errors.items() if new > max(linear, _OVERFITTED * seen)}
        if not tuners:
            return
        is_penalised = any(isinstance(own, Bayesian) for own in tuners.values())
        remedies = {
            "use finetune=bayesian": not is_penalised and self.loss in (None, "mse"),
            "stop early with data.validation=0.2": not self.data.validation
            and all(own.max_failures and own.epoch_limit for own in tuners.values()),
            "take fewer hidden units or drivers": True,
        }
        advice = ", or ".join(remedy for remedy, may_help in remedies.items() if may_help)
        warn(
            f"Overfitted: {listing(tuners)}. The error is over {_OVERFITTED} times as large on the test rows as on the "
            f"training rows, and above a linear model's. You could {advice}. "
            "Test rows beyond the training range do this too."
        )

    def caveats(self, data: Dataset) -> list[str]:
        leaks = self.features.components is not None and self.features.components_from == "all"
        notes = {
            self.note: self.note,
            _WINDOW_NOTE: self.data.lags and data.test.any(),
            _INSIDE_NOTE: data.tests_inside_training,
            "The components were fitted on all rows, the test rows included.": leaks,
            "MAPE is undefined because an actual value is zero.": not (
                data.table.classes or data.actual[data.test].all()
            ),
        }
        return [note for note, applies in notes.items() if note and applies]
