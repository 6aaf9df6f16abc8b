"""Which drivers act through their running means, and how.

Each half-life is tried as a straight line, with bends, and within a day with bends that follow the time of day. The
candidate with the highest Bayes factor is then fitted alone. It stays only if it leaves clearly less noise than the
driver's immediate effect does, since a running mean can also pass for a level that wanders.
"""

import math

import numpy as np
from jaxtyping import Float

from iigatorch.forecasting.adjust.responses.inputs import Regressions, is_clear_gain, prior_deviations
from iigatorch.forecasting.data.responses import Basis, Term

FEWEST_VALUES = 30
# Half-lives rise by this ratio, up to so many periods, and to this share of the history.
_SHORTEST, _RATIO, _LONGEST, _MOST_SHARE = 1.0, math.sqrt(2), 100, 1 / 12
_KNOT_QUANTILES = (0.25, 0.55, 0.85)
_WAVES = (1, -1, 2, -2)
_LEAST_LOG_ODDS = 5.0


def with_carry_over(basis: Basis, sample: Regressions) -> Basis:
    """A driver's immediate effect gets bends too, if they are as clear or if it carries over."""
    for line in [term for term in basis.terms if not term.delay]:
        bends = _bends_of(line, basis, sample)
        # The models have a driver's bends and its last value anyway, so a running mean must do better than those.
        without = basis.with_terms(list(dict.fromkeys([*basis.terms, *bends, line._replace(delay=1)])))
        carried = _likeliest(line, without, sample)
        if _leave_less_noise(carried, without, sample):
            basis = basis.with_terms([*basis.terms, *bends, *carried])
        elif _leave_less_noise(bends, basis, sample):
            basis = basis.with_terms([*basis.terms, *bends])
    return basis


def _bends_of(term: Term, basis: Basis, sample: Regressions) -> list[Term]:
    """Among the distinct values, so that a driver that is usually off has them where it acts. A flag has none."""
    columns = sample.columns(basis.with_terms([term]))[..., 0]
    distinct = [np.unique(own[is_past]) for own, is_past in zip(columns, sample.windows.past, strict=True)]
    if max(map(len, distinct)) <= 2:
        return []
    return [term._replace(knot=knot) for knot in np.quantile(np.concatenate(distinct), _KNOT_QUANTILES)]


def _likeliest(immediate: Term, without: Basis, sample: Regressions) -> list[Term]:
    """No terms, if no candidate is likely enough."""
    candidates = _candidates(immediate, without, sample)
    places = {term: place for place, term in enumerate(dict.fromkeys(term for own in candidates for term in own))}
    every = without.with_terms(list(places))
    evidence, deviations = sample.evidence(every, without), prior_deviations(every)
    precision = evidence.precision * np.outer(deviations, deviations)
    score = evidence.score * deviations
    log_odds = []
    for terms in candidates:
        own = np.array([places[term] for term in terms])
        by_series = _log_bayes_factors(precision[:, own[:, None], own], score[:, own])
        # Each series has the effect or not, at even odds, and n series that err together count as √n.
        log_odds.append((np.logaddexp(0, by_series) - math.log(2)).sum() / math.sqrt(len(by_series)))
    return candidates[np.argmax(log_odds)] if max(log_odds) > _LEAST_LOG_ODDS else []


def _candidates(immediate: Term, basis: Basis, sample: Regressions) -> list[list[Term]]:
    windows, found = sample.windows, []
    longest = min(_LONGEST, _MOST_SHARE * np.median(windows.counts))
    for half_life in _SHORTEST * _RATIO ** np.arange(1 + math.log(longest / _SHORTEST, _RATIO) // 1):
        line = immediate._replace(half_life=half_life)
        spread = sample.columns(basis.with_terms([line]))[windows.past].std()
        line = line._replace(unit=line.unit * (spread or 1.0))
        bent = [line, *_bends_of(line, basis, sample)]
        found += [[line], bent]
        if windows.calendar.slots_per_day > 1:
            found.append([*bent, *(term._replace(wave=wave) for term in bent for wave in _WAVES)])
    return found


def _log_bayes_factors(
    precision: Float[np.ndarray, "series terms terms"], score: Float[np.ndarray, "series terms"]
) -> Float[np.ndarray, " series"]:
    """Of standard normal coefficients against none."""
    posterior = precision + np.eye(score.shape[1])
    fit = (score * np.linalg.solve(posterior, score[..., None])[..., 0]).sum(axis=1)
    return (fit - np.linalg.slogdet(posterior)[1]) / 2


def _leave_less_noise(terms: list[Term], without: Basis, sample: Regressions) -> bool:
    if not terms:
        return False
    before, after = (sample.evidence(without.with_terms(own), without) for own in ([], terms))
    deviations = prior_deviations(without.with_terms(terms))
    # Occam's factor: what the terms pay for their freedom.
    cost = -_log_bayes_factors(after.precision * np.outer(deviations, deviations), 0 * after.score)
    return is_clear_gain(np.log(before.noise / after.noise) - cost / after.freedom.clip(min=1), after.freedom)
