"""Each series' coefficients, drawn towards those of its group by how little its own history tells.

    bᵢ ~ N(group's, diag τ²),        group's ~ N(table's, diag ω²),        table's ~ 0 or N(0, prior)

The evidence is passed up this tree, and the posteriors down. τ and ω maximise the evidence, by MacKay's fixed point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.forecasting.adjust.selection import Prior, selected

Owners = Int[np.ndarray, " series"]
Vectors = Float[np.ndarray, "nodes terms"]
Matrices = Float[np.ndarray, "nodes terms terms"]
ByTerm = Float[np.ndarray, " terms"]
_STEPS = 12
# Before any evidence, siblings' effects differ by this share of their size. That counts as one series.
_USUAL_SPREAD = 0.3
_LEAST_VARIANCE = 1e-10


class Likelihood(NamedTuple):
    """Its logarithm is bᵀ·score − ½·bᵀ·precision·b."""

    precision: Matrices
    score: Vectors


class Normal(NamedTuple):
    mean: Vectors
    covariance: Matrices


class Shrunk(NamedTuple):
    series: Normal
    groups: Normal
    """Of each series' group."""
    log_evidence: float


class TablePrior(NamedTuple):
    deviations: ByTerm
    log_odds: ByTerm
    """That the table has each effect at all."""
    overlap: float
    """Series err together, so their joint evidence counts this many times what it is worth."""


def shrunk(own: Likelihood, levels: Sequence[Owners], prior: TablePrior) -> Shrunk:
    """Within the groups of the level that explains the coefficients best."""
    everything = np.zeros(len(own.score), dtype=int)
    if len(everything) == 1:
        alone = _of_the_table(own, prior)[0]
        return Shrunk(alone, Normal(0 * alone.mean, alone.covariance), 0.0)
    trees = [[everything], *([owners, np.zeros(owners.max() + 1, dtype=int)] for owners in levels)]
    return max((_fitted(own, parents, prior) for parents in trees), key=lambda found: found.log_evidence)


class _Layer:
    """Nodes that differ from their parents by these variances."""

    def __init__(self, own: Likelihood, variances: ByTerm) -> None:
        precision = own.precision + np.diag(1 / variances)
        covariance = np.linalg.inv(precision)
        self.alone = Normal((covariance @ own.score[..., None])[..., 0], covariance)
        """If the parent's coefficients were 0."""
        self.loading = covariance / variances
        """How a node's mean follows its parent's coefficients."""
        volume = np.linalg.slogdet(precision)[1] + np.log(variances).sum()
        self.log_evidence = float(((self.alone.mean * own.score).sum(axis=1) - volume).sum() / 2)
        self.passed_up = Likelihood(own.precision @ self.loading, self.alone.mean / variances)

    def of_parents(self, parents: Owners) -> Likelihood:
        sums = [np.zeros((parents.max() + 1, *part.shape[1:])) for part in self.passed_up]
        for total, part in zip(sums, self.passed_up, strict=True):
            np.add.at(total, parents, part)
        return Likelihood(*sums)

    def given(self, parents: Normal) -> Normal:
        mean = self.alone.mean + (self.loading @ parents.mean[..., None])[..., 0]
        return Normal(mean, self.alone.covariance + self.loading @ parents.covariance @ self.loading.mT)


def _fitted(own: Likelihood, tree: list[Owners], prior: TablePrior) -> Shrunk:
    """`tree` has each node's parent, from the series up."""
    variances = [np.square(_USUAL_SPREAD * prior.deviations)] * len(tree)
    # Left out from the start, a common effect would stay out: the spread would grow to stand in for it.
    with_all = prior._replace(log_odds=np.full_like(prior.log_odds, np.inf))
    for step in range(_STEPS):
        layers, passed = [], own
        for parents, spread in zip(tree, variances, strict=True):
            layers.append(_Layer(passed, spread))
            passed = layers[-1].of_parents(parents)
        nodes, log_evidence = _of_the_table(passed, with_all if 2 * step < _STEPS else prior)
        usual = np.square(_USUAL_SPREAD * nodes.mean[0]) + _LEAST_VARIANCE
        for depth in reversed(range(len(tree))):
            above = Normal(nodes.mean[tree[depth]], nodes.covariance[tree[depth]])
            nodes = layers[depth].given(above)
            told = 1 - layers[depth].loading.diagonal(axis1=1, axis2=2)
            variances[depth] = (np.square(nodes.mean - above.mean).sum(axis=0) + usual) / (told.sum(axis=0) + 1)
    return Shrunk(nodes, above, log_evidence + sum(layer.log_evidence for layer in layers))


def _of_the_table(passed: Likelihood, prior: TablePrior) -> tuple[Normal, float]:
    """With the log evidence for it."""
    many = np.full_like(passed.score, 1e9)
    belief = Prior(np.square(prior.deviations)[None], prior.log_odds[None], many, many[:, :1])
    is_chosen = selected(passed.precision, passed.score, belief, prior.overlap)[0][0] != 0
    variances = np.where(is_chosen, np.square(prior.deviations), _LEAST_VARIANCE)
    tempered = _Layer(Likelihood(passed.precision / prior.overlap, passed.score / prior.overlap), variances)
    return tempered.alone, _Layer(passed, variances).log_evidence
