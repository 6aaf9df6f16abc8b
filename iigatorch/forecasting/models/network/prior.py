"""The prior over kernels, as a fixed table of candidates."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.network.components.base import Component, Draws, LogUniform, Parameters
from iigatorch.forecasting.models.network.components.cycle import Cycle
from iigatorch.forecasting.models.network.components.noise import Autoregression, WhiteNoise
from iigatorch.forecasting.models.network.components.season import Season
from iigatorch.forecasting.models.network.components.trend import Trend
from iigatorch.forecasting.models.network.process import GaussianProcess, Square
from iigatorch.series.zeros import SPARSE_SHARE, are_counts

# Powers of two, where Sobol points are spread most evenly.
_GENERAL, _CYCLIC, _CALM = 256, 128, 64
# Calm candidates are noise round a level that moves slowly, with a faint season at most.
_CALM_WALK = LogUniform(absent=0.0, lowest=0.002, highest=0.2)
_CALM_SEASON = LogUniform(absent=0.6, lowest=0.01, highest=3)
# In the candidates' order, a slope of unit deviation counts as this much less noise.
_SLOPE_AS_NOISE = 0.1
# Histories of nearly the same length share one cached whitening, by rounding up to a multiple of this.
_LENGTH_STEP = 32


class _Belief(NamedTuple):
    cycle_chance: float
    slope_factor: float
    """On the trend's own chance of a slope."""
    clear_lead: float | None
    per_period_sharpness: float
    effective_periods: float | None


# Drivers explain most cycles, and whether their effects add or multiply is a matter that the evidence can settle.
# Without them the scales differ mainly in their trend, where it is a poor guide.
_WITH_DRIVERS, _WITHOUT_DRIVERS = _Belief(1e-4, 1.0, 12.0, 2.0, None), _Belief(0.05, 0.7, None, 1.0, 60.0)


@dataclass(frozen=True, eq=False)
class Prior:
    process: GaussianProcess
    candidates: Parameters
    """On the CPU, and in order from smooth to noisy, so that an even sample of them spans that range."""
    coefficient_precisions: tuple[float, ...] = (0.02, 0.3, 5.0)
    """Equally likely priors on a driver's coefficient: it explains nearly all, much, or little of an innovation."""
    clear_lead: float | None = None
    """If set, the lead in log evidence at which a scale gets about three quarters of the mixture weight."""
    per_period_sharpness: float = 1.0
    """How fast a lead in log evidence per period moves the weight to one scale."""
    effective_periods: float | None = 60.0
    """A longer history's evidence counts as that of this many periods. No candidate is exactly right, and untempered
    evidence would put all the weight on one."""
    log_weights: Float[Tensor, "3 candidates"] | None = None
    """The candidates' prior for a usual history, for a short one, and for one that needs calm ones. None is even."""
    fewest_for_a_trend: int = 4
    fewest_without_calm: int = 10
    """A history with fewer values cannot show a trend. Below the second number, calm candidates still take part."""
    sparse_share: float = SPARSE_SHARE
    """With this share of zeros, a history has only calm candidates."""
    skips_gaps: bool = True
    """Otherwise the evidence takes unknown periods to lie on a line, and so misses a season that they interrupt."""

    @classmethod
    def for_season(cls, season_length: int, with_calm: bool, with_drivers: bool) -> "Prior":
        """`with_calm` adds the candidates for histories that are very short or mostly zero."""
        belief = _WITH_DRIVERS if with_drivers else _WITHOUT_DRIVERS
        components = (WhiteNoise(), Autoregression(), Trend(), Season(season_length) if season_length > 1 else Cycle())
        groups = {"general": _general(components, _GENERAL, belief.slope_factor)}
        if season_length == 1:
            groups["general"]["cycle.variance"].zero_()
            groups["cyclic"] = _general(components, _CYCLIC, belief.slope_factor)
        if with_calm:
            groups["calm"] = _calm(components)
        candidates = {name: torch.cat([group[name] for group in groups.values()]) for name in groups["general"]}
        chances = {"general": (1.0, 0.5, 0.0), "cyclic": (belief.cycle_chance, 0.0, 0.0), "calm": (0.0, 0.5, 1.0)}
        sizes = {name: len(group["noise.variance"]) for name, group in groups.items()}
        weights = torch.tensor(
            [[chance / sizes[name] for chance in chances[name]] for name in groups for _ in range(sizes[name])],
            dtype=torch.float32,
            device="cpu",
        )
        if not with_calm:
            weights[:, 2] = weights[:, 1]
        order = (candidates["noise.variance"] - _SLOPE_AS_NOISE * candidates["trend.slope"].sqrt()).argsort(stable=True)
        ordered = {name: values[order] for name, values in candidates.items()}
        return cls(
            GaussianProcess(components),
            ordered,
            clear_lead=belief.clear_lead,
            per_period_sharpness=belief.per_period_sharpness,
            effective_periods=belief.effective_periods,
            log_weights=weights[order].double().log().T.contiguous(),
        )

    def log_weights_for(self, histories: Histories) -> Float[Tensor, "histories 1 candidates"]:
        if self.log_weights is None:
            return histories.target.new_zeros(len(histories), 1, len(self))
        count = histories.known.sum(dim=1)
        is_calm = are_counts(histories.target, self.sparse_share) | (count < self.fewest_for_a_trend)
        row = torch.where(is_calm, 2, (count < self.fewest_without_calm).long())
        return self.log_weights.to(row.device)[row, None]

    def __len__(self) -> int:
        return len(next(iter(self.candidates.values())))

    def whitening(self, periods: int, device: torch.device) -> Square:
        """W of every candidate. It depends on no data, so all series and origins share it."""
        table = tuple((name, tuple(values.tolist())) for name, values in self.candidates.items())
        rounded = -(-periods // _LENGTH_STEP) * _LENGTH_STEP
        return _whitening(self.process, table, rounded, device)[:, :periods, :periods]


def _draws(count: int) -> Draws:
    sobol = torch.quasirandom.SobolEngine(len(Draws._fields), scramble=True, seed=0)
    return Draws(*sobol.draw(count, dtype=torch.float64).T)


def _general(components: tuple[Component, ...], count: int, slope_factor: float) -> Parameters:
    draws = _draws(count)
    draws = draws._replace(slope=1 - (1 - draws.slope) / slope_factor)
    return {f"{part.name}.{name}": values for part in components for name, values in part.prior(draws).items()}


def _calm(components: tuple[Component, ...]) -> Parameters:
    draws, candidates = _draws(_CALM), _general(components, _CALM, 1.0)
    off = ("autoregression.variance", "trend.slope", "trend.drift", "season.walk", "season.growth", "cycle.variance")
    changes = {name: torch.zeros_like(draws.walk) for name in off} | {
        "noise.variance": torch.ones_like(draws.walk),
        "trend.walk": _CALM_WALK.quantile(draws.walk),
        "season.variance": _CALM_SEASON.quantile(draws.season),
    }
    return {name: changes.get(name, values) for name, values in candidates.items()}


@functools.lru_cache(maxsize=3)
def _whitening(
    process: GaussianProcess, table: tuple[tuple[str, tuple[float, ...]], ...], periods: int, device: torch.device
) -> Square:
    count = len(table[0][1])
    whitening = torch.empty(count, periods, periods, dtype=torch.float64, device=device)
    for block in spans(count, periods**2):
        kernels = {name: whitening.new_tensor(values[block]) for name, values in table}
        whitening[block] = process.given(
            kernels, torch.zeros_like(whitening[block, 0], dtype=torch.bool), None
        ).whitening
    return whitening
