"""Which columns of a table matter: by an evolved population, and by each column alone."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float

from iigatorch.core.randomness import RandomSource
from iigatorch.core.workers import run_all
from iigatorch.features.affine import Scaling
from iigatorch.features.skew import Logs
from iigatorch.networks.rows import Rows
from iigatorch.tabular.families import TrainingRows
from iigatorch.tabular.fixed_units import bayesian_ridge
from iigatorch.tabular.selection.antibodies import Table
from iigatorch.tabular.selection.evolution import evolve

POPULATION = 20
FEWEST_ROWS = 10
_SLOTS, _MOST_GENERATIONS = 12, 24
# The cost grows with the rows, and an effect too small to show in this many adds little.
_MOST_ROWS = 1500
# In deviations, so that no single row decides.
_FURTHEST = 4.0
# Neither scale is ever ruled out.
_LEAST_SHARE = 0.05
# A column counts half if it only matches the target by itself, and not at all below this relevance.
_ALONE, _LEAST_RELEVANCE = 0.5, 0.15

ByColumn = Float[np.ndarray, "targets columns"]


@dataclass(frozen=True)
class Relevance:
    history: Float[np.ndarray, "targets generations columns"]
    """The population's use of each column, from 0 to 1."""
    alone: ByColumn
    """The probability that each column says something of the target by itself."""
    dense: Float[np.ndarray, " targets"]
    """The probability that more columns matter than an antibody has found, each a little."""

    @property
    def inclusion(self) -> ByColumn:
        return self.history[:, -1]

    @property
    def narrow(self) -> ByColumn:
        """The prior variance of each column's weights, for networks that trust the population."""
        return _without_the_least(self.inclusion)

    @property
    def broad(self) -> ByColumn:
        """The same, with the columns that repeat others or that add only a little."""
        return _without_the_least(np.maximum(np.maximum(self.inclusion, _ALONE * self.alone**2), self.dense[:, None]))


def relevance(rows: TrainingRows, seed: int, device: torch.device) -> Relevance:
    """Each target has two populations, on the columns as they are and in logs. They count by their evidence."""
    from scipy.special import expit

    inputs, targets, _ = plain = rows.sample(_MOST_ROWS, seed)
    target_logs = Logs.fit(targets)
    logs = TrainingRows(Logs.fit(inputs).apply(inputs), target_logs.apply(targets), plain.weight)
    tables, generations = [standardised(own, device) for own in (plain, logs)], generations_for(inputs.shape[1])
    calls = [(table, POPULATION, generations, RandomSource(seed + place, device)) for place, table in enumerate(tables)]
    evolved = list(run_all(evolve, calls, None, device.type == "cuda"))
    fitness = np.stack([own.fitness.cpu().numpy() for own in evolved])

    # Evidence is of the standardised target, so that of the logs needs their Jacobian.
    slopes = np.where(target_logs.applies, targets + target_logs.shift, 1.0) * _spread(logs) / _spread(plain)
    # The larger the table, the less a lead on its training rows says.
    temperature = 2 + len(inputs) / 50
    in_logs = expit((fitness[1] - plain.weight @ np.log(slopes) - fitness[0]) / temperature)
    shares = np.stack([1 - in_logs, in_logs]).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
    history = np.einsum("st,stgc->tgc", shares, np.stack([own.inclusion.cpu().numpy() for own in evolved]))
    dense = (shares * expit((np.stack([_evidence_of_all(table) for table in tables]) - fitness) / 2)).sum(axis=0)
    is_full = (history[:, -1].sum(axis=1) > _SLOTS - 1.5) & (inputs.shape[1] > _SLOTS)
    return Relevance(history.clip(0, 1), _alone(plain), np.maximum(dense, is_full * _LEAST_RELEVANCE * 2))


def generations_for(columns: int) -> int:
    return min(_MOST_GENERATIONS, 2 * columns)


def standardised(rows: TrainingRows, device: torch.device) -> Table:
    x, y = (Scaling.standard(values, 1).apply(values).T for values in (rows.inputs, rows.targets))
    parts = (x.clip(-_FURTHEST, _FURTHEST), y, rows.weight)
    inputs, target, weight = (torch.tensor(np.ascontiguousarray(part), device=device).float() for part in parts)
    return Table(inputs.expand(len(y), -1, -1), target, weight, min(_SLOTS, len(x)))


def _spread(rows: TrainingRows) -> Float[np.ndarray, " targets"]:
    return Scaling.standard(rows.targets, 1).spread


def _evidence_of_all(table: Table) -> Float[np.ndarray, " targets"]:
    """Of ridge regression on every column."""
    inputs, target, weight = (part.double() for part in (table.inputs[0], table.target, table.weight))
    features = torch.cat([inputs / len(inputs) ** 0.5, torch.ones_like(weight)[None]])
    gram, moments = features * weight @ features.T, target * weight @ features.T
    return (
        bayesian_ridge(gram[None], moments, Rows(inputs.T[None], target[..., None], weight[None]))
        .log_evidence.cpu()
        .numpy()
    )


def _alone(rows: TrainingRows) -> ByColumn:
    """By the Bayes factor of each rank correlation under Zellner's g-prior. EM finds the share of such columns."""
    from scipy.special import expit, logit
    from scipy.stats import rankdata

    x, y = (Scaling.standard(ranks, 1).apply(ranks) for ranks in (rankdata(own, axis=0) for own in rows[:2]))
    count, g = len(x), len(x) / 4
    log_factor = (count - 2) / 2 * np.log1p(g) - (count - 1) / 2 * np.log1p(g * (1 - np.square(y.T @ x / count)))
    probability = expit(log_factor)
    for _ in range(20):
        probability = expit(log_factor + logit((probability.sum(axis=1, keepdims=True) + 1) / (x.shape[1] + 2)))
    return probability


def _without_the_least(relevance: ByColumn) -> ByColumn:
    """Relative to the most relevant column, so that one always stays."""
    relative = (relevance + 1e-9) / (relevance + 1e-9).max(axis=1, keepdims=True)
    return np.where(relative >= _LEAST_RELEVANCE, relative, 0.0)
