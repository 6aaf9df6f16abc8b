"""The constants that a fitted forecaster still uses, whatever its model.

Every field here is saved with the model, so retuning one changes only new fits. A model's own constants are its fields.
"""

from dataclasses import dataclass, field

from iigatorch.series.zeros import SPARSE_SHARE


@dataclass(frozen=True)
class DriverRules:
    """For drivers whose future is unknown, or unlike their past."""

    reach: float | None = 1.0
    """A driver acts in full up to this many times its past range beyond that range, and at most twice as far."""
    most_growth: float = 4.0
    """A positive driver may also grow by as much again as it has grown, but by this factor at most."""
    novelty_deviation: float = 0.25
    novelty_ranges: float = 4.0
    """A driver beyond its reach adds up to this relative deviation, most of it within so many further ranges."""
    periods_per_driver: float = 6.0
    """Where every driver is unknown, a forecast from the target's own past gets half the weight at this many periods
    for each driver, and more with fewer. Many drivers and few rows give loose coefficients, which multiply the errors
    of the drivers' own forecasts."""
    steepness: float = 3.0
    negligible_share: float = 0.1
    """That weight falls with this power of the periods, and is dropped below this share."""
    event_share: float = 0.5
    """An explanation takes a driver with a larger share of zeros for an event, which is usually off."""
    tries_effects: bool = True
    """Effects are differences of forecasts. A model from release 0.3.0 or before gives those that it has stored."""
    settling_half_lives: float = 6.0
    longest_trial: int = 28
    """A trial waits so many half-lives for an effect to settle, and then averages it over up to so many periods."""
    unsettled_share: float = 0.1
    """An effect has arrived once less than this share of it is still to come."""


@dataclass(frozen=True)
class RangeRules:
    degrees_of_freedom: float = 4.0
    """Forecast errors have heavier tails than a normal's, so bounds use Student's t."""
    widest_log_range: float = 3.0
    """On the log scale a bound lies at most this far from the forecast: a factor of 20."""
    new_product_deviation: float = 0.25
    new_product_periods: int = 12
    """The relative deviation that a history of no length adds, and the length at which that has gone."""
    most_growth: float | None = 4.0
    """A forecast stays within this many times the highest value that was sold, unless growth was steady."""
    least_growth: float = 1.5
    """A young item may always reach this many times its highest value, however little its peers sell."""
    least_size: float = 0.5
    """A deviation that is relative to the forecast takes it to be at least this share of the history's mean."""
    count_share: float | None = SPARSE_SHARE
    """With this share of zeros, a history gets the ranges of counts. None never gives them."""
    least_rate: float = 0.5
    """Those ranges allow for at least this share of a slow mover's usual sales."""
    sale_deviation: float = 0.5
    """The relative deviation of a sale's amount, until the history shows another."""
    means_count_only_noise: bool = True
    """The variance that the horizon adds is mostly doubt about the level. Counting it made means in logs too high."""
    shift_sharpness: float = 1.0
    """A forecast takes none of a shift whose log odds of lasting are −½, and all of one whose are ½."""


@dataclass(frozen=True)
class PoolRules:
    largest_effect: float = 5.0
    """The siblings' drivers and index change a forecast by at most this much in logs."""


@dataclass(frozen=True)
class BottomLevelRules:
    """Which series count towards a total."""

    most_early: int = 3
    """A few series may be ahead of the rest by this many periods, or weeks of days, without making the others late."""
    compared_periods: int = 400
    """Subtotals are looked for in this many of the latest periods."""
    rounding: float = 2e-3
    unlisted: float = 0.1
    """A sum may differ from its parts by the first share. One named as a total may hold the second in other parts."""
    fewest_values: int = 6
    """Fewer distinct values could agree by chance."""
    lead_of_a_sum: float = 4.0
    """Among series of one shape, some are as large as two others by chance. So a sum must fit this many times better
    than any multiple of its first part does."""


@dataclass(frozen=True)
class TotalRules:
    draws: int = 4000
    """Half are the mirror images of the others. A bound's sampling error is then about 2% of its half-width."""
    score_step: float = 0.1
    score_steps: int = 36
    """Each quantile function is tabulated at the scores sinh(k·step), up to this many steps from the median."""
    jitter: float = 1e-8
    """Keeps a correlation matrix positive definite where one error acts on every period."""
    most_factors: int = 32
    independent_periods: float = 0.1
    """A few periods could show a perfect correlation between series, so this many independent ones are added."""
    fewest_errors: int = 3
    fallback_periods: int = 36
    """A series with fewer backtest errors has its changes instead. Without any backtests, so many are used."""
    most_unknown: float = 0.2
    """With a larger share of unknown values, the year before is not given."""
    combined_width: float = 0.9
    """Two forecasts whose errors correlate by a half, weighted three to one, have this share of their deviation."""
    least_width: float = 1.0
    """The direct forecast cannot know of one series' doubt, so it leaves this share of the widest series' range."""


@dataclass(frozen=True)
class Rules:
    drivers: DriverRules = field(default_factory=DriverRules)
    ranges: RangeRules = field(default_factory=RangeRules)
    pool: PoolRules = field(default_factory=PoolRules)
    bottom: BottomLevelRules = field(default_factory=BottomLevelRules)
    totals: TotalRules = field(default_factory=TotalRules)
    fewest_values: int = 3
    """A model is given this many values. A shorter history repeats its first."""
    batch_elements: int = 2**22
    """Numbers in one batch's largest tensor. It fixes the batches, and with them the draws of the totals."""
