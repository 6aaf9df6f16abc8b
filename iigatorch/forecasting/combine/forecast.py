"""What each model forecasts for a batch of windows. Backtests and real forecasts both come from here."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.core.caching import cached_property
from iigatorch.forecasting.combine.network import NetworkForecast
from iigatorch.forecasting.combine.point import PointRule, Points
from iigatorch.forecasting.combine.responses import ResponsesAhead
from iigatorch.forecasting.combine.weights import NETWORK, PER_SERIES, SIBLINGS, Weights
from iigatorch.forecasting.data.windows import Windows
from iigatorch.forecasting.models.base import Context, Model
from iigatorch.forecasting.models.covariances import accumulating, lasting
from iigatorch.forecasting.models.forecasts import USUAL, Forecasts, Path, Query, Scenario
from iigatorch.forecasting.models.future import Drivers, future_drivers
from iigatorch.forecasting.models.growth import Limited, within_growth
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.mixture import Mixture
from iigatorch.forecasting.models.pooled.inputs import Past
from iigatorch.forecasting.models.pooled.model import PooledNetwork
from iigatorch.forecasting.models.siblings.predict import SiblingForecasts
from iigatorch.forecasting.settings import ForecastSettings

# A series gets means if its medians add up to this much less.
_MOST_SHORTFALL = 0.03


@dataclass(frozen=True)
class Fitted:
    """The models of some windows. It does the work on their histories once, for any number of forecasts."""

    model: Model
    state: Any
    network: PooledNetwork | None
    windows: Windows
    context: Context
    settings: ForecastSettings
    can_be_unknown: Bool[np.ndarray, " drivers"]
    _siblings: dict[tuple[int, Query], SiblingForecasts] = field(default_factory=dict)

    @cached_property
    def histories(self) -> Histories:
        return self.model.histories(self.context, self.windows)

    @cached_property
    def conditioned(self) -> Any:
        return self.model.conditioned(self.state, self.histories)

    @cached_property
    def past(self) -> Past:
        assert self.network is not None
        return self.network.conditioned(self.windows, self.context.device)

    def siblings(self, horizon: int, query: Query) -> SiblingForecasts:
        if (horizon, query) not in self._siblings:
            context = replace(self.context, query=query)
            self._siblings[horizon, query] = SiblingForecasts.of(self.model, context, self.windows, horizon)
        return self._siblings[horizon, query]


@dataclass(frozen=True)
class Forecast:
    """Its numbers are those of histories without anomalies. `rule.restorer` puts these back."""

    fitted: Fitted
    given: Float[np.ndarray, "windows horizon drivers"]
    """Drivers that are NaN are forecast, which widens the range."""
    case_weights: Weights
    query: Query = USUAL
    held: Float[np.ndarray, "windows 1 drivers"] | None = None
    """See `future_drivers`."""
    are_skewed: Bool[np.ndarray, " windows"] | None = None
    """None judges that from this forecast."""
    reach: Int[np.ndarray, " windows"] | None = None
    """The steps by which it then judges."""
    is_trial: bool = False
    """The median of whole numbers moves in jumps, which would hide a small effect. A trial takes `point=auto`."""

    @property
    def horizon(self) -> int:
        return self.given.shape[1]

    @cached_property
    def points(self) -> dict[str, Points]:
        """Each model's. NaN where it has none."""
        if not self._has_siblings.any():
            found = {PER_SERIES: self.rule.of(self.mixture)}
        else:
            alone, with_siblings = (self.rule.of(self._mixed(np.full((1, 1), weight))) for weight in (0.0, 1.0))
            found = {PER_SERIES: alone, SIBLINGS: np.where(self._has_siblings, with_siblings, np.nan)}
        if network := self.network:
            points = np.where(self.rule.are_means[:, None], network.means, network.medians)
            found[NETWORK] = np.where(network.say > 0, points, np.nan)
        return found

    @cached_property
    def weights(self) -> dict[str, Points]:
        found = {name: self.by_case(weights[None]) for name, weights in self.case_weights.items()}
        return found | ({NETWORK: found[NETWORK] * self.network.say} if self.network else {})

    @cached_property
    def mixture(self) -> Mixture:
        """Of the per-series model and the siblings, whose members are all normal."""
        return self._mixed(self.by_case(self.case_weights[SIBLINGS][None]) if self._has_siblings.any() else None)

    @cached_property
    def network(self) -> NetworkForecast | None:
        """The pooled network cannot say what a future without seasons would be."""
        fitted = self.fitted
        if fitted.network is None or not self.query.has_seasons:
            return None
        found = fitted.network.predict(fitted.past, self._context, fitted.windows, self._scenario.drivers)
        # It knows nothing of drivers far from their past, nor of the doubt of a borrowed history.
        is_silent = self.drivers.is_novel.any(axis=2) | (fitted.windows.of_profiles("doubt", 0.0) > 0)
        return NetworkForecast.of(fitted.network, found, self.mixture, is_silent)

    @cached_property
    def drivers(self) -> Drivers:
        model, windows, histories = self.fitted.model, self.fitted.windows, self._histories
        if windows.are_borrowed.any():
            unadjusted = replace(windows, responses=np.full(len(windows), None))
            histories = model.histories(self._context, unadjusted, self.horizon)
        return future_drivers(model, self._context, histories, self.given, self.held)

    @cached_property
    def rule(self) -> PointRule:
        fitted = self.fitted
        given = np.zeros(len(fitted.windows), dtype=bool) if self.are_skewed is None else self.are_skewed
        settings = fitted.settings
        if self.is_trial and settings.point == "median":
            settings = replace(settings, point="auto")
        rule = PointRule(fitted.windows, settings, fitted.context.rules.ranges, given)
        if self.are_skewed is None and fitted.settings.point == "auto":
            return replace(rule, are_skewed=self._fall_short() & ~rule.are_counts)
        return rule

    @property
    def is_limited(self) -> Bool[np.ndarray, "windows horizon"]:
        """Where growth would have led far beyond the history."""
        found = self._own_members.was_beyond.clone()
        if self._has_siblings.any():
            siblings = self.fitted.siblings(self.horizon, self.query)
            found[siblings.rows] |= siblings.remainders.was_beyond
        return found.cpu().numpy()

    def by_case(self, values: Float[np.ndarray, "#windows 2"]) -> Points:
        """Between those for known and for unknown drivers, by the share that is unknown."""
        if_known, if_unknown = values.T[..., None]
        return if_known + (if_unknown - if_known) * self.unknown_share

    @cached_property
    def unknown_share(self) -> Points:
        return np.minimum(np.isnan(self.given).sum(axis=2) / max(1, self.fitted.can_be_unknown.sum()), 1)

    def _fall_short(self) -> Bool[np.ndarray, " windows"]:
        """Whether any model's medians add up to clearly less than its means, over the periods that are in season."""
        assert self.reach is not None
        counted = self.fitted.windows.in_season(self.horizon) * (np.arange(self.horizon) < self.reach[:, None])
        pairs = [(self.mixture.point.cpu().numpy(), self.mixture.mean.cpu().numpy())]
        if network := self.network:
            pairs.append((network.say * network.medians, network.say * network.means))
        medians, means = counted * np.array(pairs).swapaxes(0, 1)
        return ((means - medians).sum(axis=2) > _MOST_SHORTFALL * np.abs(means).sum(axis=2)).any(axis=0)

    def _mixed(self, sibling_weight: Points | None) -> Mixture:
        fitted, rules, histories = self.fitted, self.fitted.context.rules, self._histories
        tensor = histories.target.new_tensor
        members = self._own_members.forecasts
        if sibling_weight is not None:
            weight = self._has_siblings * (self._shortness + (1 - self._shortness) * sibling_weight)
            members = members.joined(self._sibling_members, tensor(weight))
        if self._members_without_drivers:
            members = members.joined(self._members_without_drivers, self._weight_without_drivers)
        least_size = rules.ranges.least_size * histories.target.abs().nanmean(dim=1, keepdim=True)
        members = members.widened(self._variance_of_the_unseen(), lasting, least_size)
        if self.responses:
            members = members.widened(tensor(self.responses.of_sizes), lasting)
            members = members.widened(tensor(self.responses.of_drivers), accumulating)
        mixture = Mixture.of(members, histories, fitted.model.season_length > 1, rules.ranges)
        # The model knows nothing of an off-season, and since ranges never narrow, that would widen the next season's.
        in_season = tensor(fitted.windows.in_season(self.horizon) > 0)
        mixture = replace(mixture, deviation=mixture.deviation * in_season[:, None])
        is_adjusted = self.responses or any(fitted.windows.lifts) or any(fitted.windows.profiles)
        return mixture.with_lifts(self._lifts) if is_adjusted else mixture

    @property
    def _context(self) -> Context:
        return replace(self.fitted.context, query=self.query)

    @cached_property
    def _histories(self) -> Histories:
        return self.fitted.model.histories(self._context, self.fitted.windows, self.horizon)

    @cached_property
    def _scenario(self) -> Scenario:
        """As the models are to see it."""
        drivers, deviation = self.drivers.bounded, self.drivers.deviation
        is_seen = drivers.new_tensor(~self.fitted.windows.are_borrowed)
        return Scenario(drivers * is_seen, None if deviation is None else deviation * is_seen, self.query)

    @cached_property
    def responses(self) -> ResponsesAhead | None:
        if not self.fitted.windows.responses.any():
            return None
        deviation = None if self.drivers.deviation is None else self.drivers.deviation.cpu().numpy()
        return ResponsesAhead.of(self.fitted.windows, self.drivers.values.cpu().numpy(), deviation)

    @cached_property
    def _own_members(self) -> Limited:
        members = self.fitted.model.predict(self.fitted.conditioned, self._histories, self._scenario)
        return within_growth(
            members, self._histories, self.fitted.windows, self._context.rules, self.drivers.is_outside
        )

    @cached_property
    def _sibling_members(self) -> Forecasts:
        return self.fitted.siblings(self.horizon, self.query).predict(self._scenario)

    @cached_property
    def _has_siblings(self) -> Bool[np.ndarray, "windows 1"]:
        return self.fitted.windows.siblings.astype(bool)[:, None]

    @cached_property
    def _shortness(self) -> Float[np.ndarray, "windows 1"]:
        return np.array([[regression.shortness if regression else 0.0] for regression in self.fitted.windows.siblings])

    @cached_property
    def _members_without_drivers(self) -> Forecasts | None:
        if not self._weight_without_drivers.any():
            return None
        members = self.fitted.model.predict_without_drivers(self._histories, self.horizon, self.query)
        return members and within_growth(members, self._histories, self.fitted.windows, self._context.rules).forecasts

    @cached_property
    def _weight_without_drivers(self) -> Path:
        """Where every driver is unknown."""
        rules, is_unknown = self.fitted.context.rules.drivers, self.drivers.is_unknown
        counts = self.drivers.values.new_tensor(self.fitted.windows.counts)[:, None]
        weight = 1 / (1 + (counts / (rules.periods_per_driver * is_unknown.shape[2])) ** rules.steepness)
        # What siblings say of a new product holds whatever its drivers do.
        weight = torch.where(weight > rules.negligible_share, weight * counts.new_tensor(1 - self._shortness), 0.0)
        return weight * is_unknown.all(dim=2)

    def _variance_of_the_unseen(self) -> Path:
        """Relative to the forecast: for drivers beyond their reach, and for a history that is short or borrowed."""
        rules, excess = self.fitted.context.rules, self.drivers.excess
        counts = excess.new_tensor(self.fitted.windows.counts)[:, None]
        novelty = rules.drivers.novelty_deviation * (excess.sum(dim=2) / rules.drivers.novelty_ranges).tanh()
        newness = rules.ranges.new_product_deviation * (1 - counts / rules.ranges.new_product_periods).clamp(min=0)
        steps = torch.arange(1, self.horizon + 1, device=excess.device)
        doubt = excess.new_tensor(self.fitted.windows.of_profiles("doubt", 0.0))
        return novelty.square() + newness.square() * steps.sqrt() + doubt.square()

    @cached_property
    def _lifts(self) -> Float[Tensor, "4 windows horizon"]:
        """As `Mixture.with_lifts` takes them."""
        windows, query = self.fitted.windows, self.query
        regressors, firsts = windows.regressors, windows.ends
        is_on = np.where(np.isin(regressors.kinds, ("date", "trading days")), query.has_seasons, query.has_holidays)
        # A promotion that had to be forecast has no period before it.
        planned = (self.drivers.values * ~self.drivers.is_unknown).cpu().numpy()
        found = np.zeros((4, len(windows), self.horizon))
        found[0] = 1
        for row in np.flatnonzero(windows.lifts).tolist():
            lifts = windows.lifts[row]
            table = regressors.table(windows.calendar, windows.places[row], firsts[row], planned[row], lifts.columns)
            found[:, row] = lifts.ahead(table, is_on[lifts.columns])
        if self.responses:
            factor, offset = windows.as_factor_and_offset(self.responses.logs)
            found[0] *= factor
            found[1] += offset
        for row in np.flatnonzero(windows.profiles).tolist():
            factor, deviation = windows.profiles[row].ahead(windows.lengths[row], self.horizon, query.has_seasons)
            found[0, row] *= factor
            found[2, row] = np.hypot(found[2, row], deviation)
        return self.drivers.values.new_tensor(found)
