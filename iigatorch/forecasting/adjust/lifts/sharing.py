"""From the evidence to effects. The table's common effects μ are chosen from all its series together. Each then has

    b = (1 + a)·μ + its own chosen effects,        a ~ N(0, ½²)

so a new series takes its siblings' effects, and an old one only as far as its own history agrees.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.forecasting.adjust.evidence import Evidence, mean_correlation
from iigatorch.forecasting.adjust.selection import ByColumn, Prior, selected
from iigatorch.forecasting.data.lifts import Lifts
from iigatorch.forecasting.data.regressors import CalendarRegressor


class _Belief(NamedTuple):
    deviation: float
    """Of an effect, in logs."""
    log_odds: float
    """That there is one."""
    fewest: int = 1
    """The occurrences that it needs."""


# By kind: of its own days, and of those before and after.
_BELIEFS = {
    # Users name what they know to matter.
    "event": (_Belief(1.0, 0.0), _Belief(0.3, -3.0)),
    "day off": (_Belief(0.5, 0.0), _Belief(0.2, -2.0)),
    "own weekday": (_Belief(1.0, 0.0),) * 2,
    "holiday": (_Belief(1.0, -2.5), _Belief(0.3, -4.0)),
    "promotion": (_Belief(0.2, -2.0, fewest=2),) * 2,
    # Nobody asked for these, and most series have none.
    "date": (_Belief(0.5, -5.0, fewest=3),) * 2,
    "trading days": (_Belief(0.7, -3.0, fewest=3),) * 2,
}
_LOADING_DEVIATION = 0.5
_LEAST_FACTOR = 0.1


class Block(NamedTuple):
    rows: Int[np.ndarray, " histories"]
    columns: Int[np.ndarray, " columns"]
    """The regressors that come in any of these histories."""
    evidence: Evidence
    firsts: Int[np.ndarray, " histories"]
    """Where their errors start, in the table."""


def beliefs(columns: Sequence[CalendarRegressor], chosen: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "3 chosen"]:
    """The fields of each one's `_Belief`."""
    return np.reshape([_BELIEFS[columns[place].kind][bool(columns[place].reach)] for place in chosen], (-1, 3)).T


def _prior(
    columns: Sequence[CalendarRegressor], chosen: np.ndarray, occurrences: ByColumn, freedom: np.ndarray
) -> Prior:
    deviation, log_odds, fewest = beliefs(columns, chosen)
    variance = np.broadcast_to(np.square(deviation), occurrences.shape)
    return Prior(variance, np.where(occurrences < fewest, -np.inf, log_odds), occurrences, freedom[:, None])


def _with_a_kind_of_week(
    precision: Float[np.ndarray, "histories columns columns"],
    score: ByColumn,
    prior: Prior,
    given: float | None,
    overlap: ByColumn | float = 1.0,
) -> tuple[ByColumn, ByColumn]:
    """As `selected`. Unless `given` is None, the first column is "own weekday", which has that much already and must
    end at 0 or 1: the models take a day off either for the day of rest or for its own weekday."""
    means, variances = selected(precision, score, prior, overlap)
    if given is None:
        return means, variances
    change, log_odds = (given + means[:, 0] > 0.5) - given, prior.log_odds.copy()
    log_odds[:, 0] = -np.inf
    score = score - precision[:, 0] * change[:, None]
    means, variances = selected(precision, score, prior._replace(log_odds=log_odds), overlap)
    means[:, 0] = change
    return means, variances


def common_effects(blocks: list[Block], columns: Sequence[CalendarRegressor]) -> Float[np.ndarray, " columns"]:
    """Series err together, so n of them with a mean correlation ρ count as n/(1 + (n − 1)·ρ)."""
    if sum(len(block.rows) for block in blocks) < 2:
        return np.zeros(len(columns))
    precision, (score, occurrences, series) = np.zeros((len(columns),) * 2), np.zeros((3, len(columns)))
    typical = np.median(np.concatenate([block.evidence.noise for block in blocks]))
    for _, own, evidence, _ in blocks:
        # A smooth series must not stand for them all.
        weights = (evidence.noise / np.maximum(evidence.noise, typical)) ** 2
        precision[np.ix_(own, own)] += np.tensordot(weights, evidence.precision, 1)
        score[own] += weights @ evidence.score
        occurrences[own] = np.maximum(occurrences[own], evidence.occurrences.max(axis=0))
        series[own] += (evidence.occurrences > 0).sum(axis=0)
    overlap = 1 + (series - 1).clip(min=0) * mean_correlation([(own.evidence.errors, own.firsts) for own in blocks])
    freedom = np.array([sum(block.evidence.freedom.sum() for block in blocks) / overlap.max()])
    prior = _prior(columns, np.arange(len(columns)), occurrences[None], freedom)
    prior = prior._replace(occurrences=prior.occurrences * series / overlap)
    given = 0.0 if columns[0].kind == "own weekday" else None
    return _with_a_kind_of_week(precision[None], score[None], prior, given, overlap[None])[0][0]


def own_effects(
    block: Block, common: Float[np.ndarray, " columns"], columns: Sequence[CalendarRegressor]
) -> list[Lifts | None]:
    _, own, evidence, _ = block
    is_week = np.array([column.kind == "own weekday" for column in columns])
    loaded, prior = common * ~is_week, _prior(columns, own, evidence.occurrences, evidence.freedom)

    # The loading a is one more column, which is always chosen.
    def with_loading(part: ByColumn, last: float) -> ByColumn:
        return np.pad(part, ((0, 0), (0, 1)), constant_values=last)

    basis = np.column_stack([np.eye(len(own)), loaded[own]])
    prior = Prior(
        with_loading(prior.variance, _LOADING_DEVIATION**2),
        with_loading(prior.log_odds, np.inf),
        with_loading(prior.occurrences, 1),
        prior.freedom,
    )
    precision, score = basis.T @ evidence.precision @ basis, (evidence.score - evidence.precision @ common[own]) @ basis
    means, variances = _with_a_kind_of_week(precision, score, prior, common[0] if is_week[own].any() else None)
    sizes, spreads = common + means[:, -1:] * loaded, variances[:, -1:] * np.square(loaded)
    sizes[:, own] += means[:, :-1]
    spreads[:, own] += variances[:, :-1]

    def lifts(row: int) -> Lifts | None:
        chosen, keeps_weekdays = np.flatnonzero(sizes[row] * ~is_week), bool(sizes[row, is_week].any())
        found = (chosen, sizes[row, chosen], np.sqrt(spreads[row, chosen]), evidence.weekdays[row], keeps_weekdays)
        return Lifts(*found, float(evidence.scale[row]), _LEAST_FACTOR) if len(chosen) or is_week.any() else None

    return list(map(lifts, range(len(sizes))))
