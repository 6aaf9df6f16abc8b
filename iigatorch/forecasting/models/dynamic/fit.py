"""Finding the dynamic regression's parameters: a population search, with the evidence as fitness."""

from collections.abc import Callable
from functools import partial

import torch
from jaxtyping import Float, Real
from torch import Tensor

from iigatorch.core.monitor import Monitor, Tensors
from iigatorch.core.randomness import RandomSource
from iigatorch.forecasting.models.dynamic.design import Design, by_run
from iigatorch.forecasting.models.dynamic.kalman import Observations
from iigatorch.forecasting.models.dynamic.terms import DynamicSpecification, Parameters
from iigatorch.search.base import Algorithm, Search
from iigatorch.search.loop import run_search
from iigatorch.search.minimize import resized

Genes = Float[Tensor, "runs members genes"]
_BUDGET = {"population": 12, "generations": 30}
# A gene is a standard normal under the prior. One unit of it moves a variance or a lifetime by this much in logs,
# and a smoothness by this much.
_PRIOR_DEVIATIONS = {"variance": 2.0, "lifetime": 1.2, "smoothness": 0.8}
# A very long return to the level fits the past like a random walk, but would undo real change in the forecast.
_PRIOR_DEVIATIONS |= {"fast.lifetime": 0.6, "slow.lifetime": 0.3}
# A short-lived slope would stand in for the slow term, and leave nothing to carry a trend.
_PRIOR_DEVIATIONS |= {"slope.lifetime": 0.3}
_WIDEST_GENE = 4.0
# The search starts closer to the centre than the prior's own draws would.
_FIRST_DEVIATION = 0.7
# The parameters are found on the latest periods, so their cost does not grow with the history: this many, or this
# many of the lags over which changes are measured.
_SEARCHED_PERIODS, _SEARCHED_LAGS = 1200, 5
# Several histories that share a search need fewer each, and fewer still to choose their scale.
_SHARED_PERIODS, _PERIODS_FOR_THE_SCALE = 600, 400
_MOST_LOG_ODDS = 2.0


def kernel_search(name: str) -> Algorithm:
    return resized(name, **_BUDGET)


def searched_genes(design: Design, algorithm: Algorithm, seed: int) -> tuple[Float[Tensor, "runs genes"], Tensors]:
    """The likeliest genes of each history on each scale, and the search's loss curve."""
    observations = _latest(design, _SEARCHED_PERIODS)
    counts = (observations.end - observations.start)[:, None]
    return _search(partial(_log_likelihood, design, observations), counts, design.specification, algorithm, seed)


def shared_genes(design: Design, groups: int, algorithm: Algorithm, seed: int) -> Float[Tensor, "groups genes"]:
    """The likeliest for each of so many equal groups of consecutive histories."""
    observations = _latest(design, _SHARED_PERIODS)
    counts = (observations.end - observations.start)[:, None]

    def by_group(values: Real[Tensor, "runs members"]) -> Float[Tensor, "groups members"]:
        # A history's two scales are the same evidence.
        return values.unflatten(0, (groups, -1)).sum(dim=1) / 2

    def log_likelihood(genes: Float[Tensor, "groups members genes"]) -> Float[Tensor, "groups members"]:
        return by_group(_log_likelihood(design, observations, genes.repeat_interleave(len(counts) // groups, dim=0)))

    return _search(log_likelihood, by_group(counts), design.specification, algorithm, seed)[0]


def weight_of_logs(design: Design, genes: Float[Tensor, "runs genes"], is_shared: bool) -> Float[Tensor, " histories"]:
    """sigmoid((Δ/n/clear lead)³), where Δ is the log scale's lead in log evidence over n periods.

    It stays near a half unless the seasons clearly multiply, or clearly add.
    """
    histories, clear_lead = design.histories, design.specification.clear_lead
    if clear_lead is None:
        return histories.target.new_full((len(histories),), 0.5)
    observations = _latest(design, _PERIODS_FOR_THE_SCALE if is_shared else _SEARCHED_PERIODS)
    # A history without logs has nothing to choose, and is not filtered.
    observations = observations._replace(end=observations.end.where(by_run(histories.allows_logs), observations.start))
    log_likelihood = _log_likelihood(design, observations, genes[:, None]).view(-1, 2)
    is_used = histories.known & (histories.periods >= observations.start[::2, None])
    count = is_used.sum(dim=1)
    # Both are densities of the target in its own units: undo the scaling, and for logs add log |dg/dy|.
    plain, logs = (log_likelihood / count[:, None] - design.units.spread[..., 0].log()).T
    # An item that ended long ago has no value among those periods.
    lead = torch.where(count > 0, logs + histories.log_jacobian(is_used) / count - plain, 0.0)
    return ((lead / clear_lead) ** 3).clamp(-_MOST_LOG_ODDS, _MOST_LOG_ODDS).sigmoid()


def _search(
    log_likelihood: Callable[[Genes], Float[Tensor, "runs members"]],
    counts: Real[Tensor, "runs 1"],
    specification: DynamicSpecification,
    algorithm: Algorithm,
    seed: int,
) -> tuple[Float[Tensor, "runs genes"], Tensors]:
    def loss(genes: Genes) -> Float[Tensor, "runs members"]:
        log_posterior = log_likelihood(genes.double()) - genes.double().square().sum(dim=2) / 2
        # The inverse of the evidence per period, which is positive as a fitness must be.
        return (-log_posterior / counts).exp()

    genes = len(specification.centre())
    bound = torch.full((genes,), _WIDEST_GENE, dtype=torch.float32, device=counts.device)

    def near_the_centre(random: RandomSource, runs: int, population: int) -> Tensor:
        return (_FIRST_DEVIATION * random.normal(runs, population, genes)).clamp(-bound, bound)

    search = Search(-bound, bound, len(counts), RandomSource(seed, counts.device, period=2), near_the_centre)
    found = run_search(algorithm, loss, search, Monitor())
    return algorithm.estimate(search).double(), {"search": found.history}


def _log_likelihood(design: Design, observations: Observations, genes: Genes) -> Float[Tensor, "runs members"]:
    system = design.system(decoded(genes, design.specification))
    return design.filtered(observations, system).log_likelihood


def _latest(design: Design, periods: int) -> Observations:
    return design.observations(max(periods, _SEARCHED_LAGS * design.specification.change_lag))


def decoded(genes: Genes, specification: DynamicSpecification) -> Parameters:
    parameters = {}
    for (name, centre), gene in zip(specification.centre().items(), genes.unbind(dim=2), strict=True):
        kind = name.rpartition(".")[2] if "." in name else "variance"
        moved = _PRIOR_DEVIATIONS.get(name, _PRIOR_DEVIATIONS[kind]) * gene
        parameters[name] = centre + moved if kind == "smoothness" else centre * moved.exp()
    return parameters
