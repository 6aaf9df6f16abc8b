"""Finding the dynamic regression's parameters: a population search, with the evidence as fitness."""

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.monitor import Monitor, Tensors
from iigatorch.core.randomness import RandomSource
from iigatorch.forecasting.models.dynamic.design import Design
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
_MOST_LOG_ODDS = 2.0


def kernel_search(name: str) -> Algorithm:
    return resized(name, **_BUDGET)


def searched_genes(design: Design, algorithm: Algorithm, seed: int) -> tuple[Float[Tensor, "runs genes"], Tensors]:
    """The likeliest genes of each history on each scale, and the search's loss curve."""
    device, observations = design.histories.target.device, _searched(design)
    count = (observations.end - observations.start)[:, None]

    def loss(genes: Genes) -> Float[Tensor, "runs members"]:
        log_posterior = _log_likelihood(design, observations, genes.double()) - genes.double().square().sum(dim=2) / 2
        # The inverse of the evidence per period, which is positive as a fitness must be.
        return (-log_posterior / count).exp()

    genes = len(design.specification.centre())
    bound = torch.full((genes,), _WIDEST_GENE, dtype=torch.float32, device=device)

    def near_the_centre(random: RandomSource, runs: int, population: int) -> Tensor:
        return (_FIRST_DEVIATION * random.normal(runs, population, genes)).clamp(-bound, bound)

    search = Search(-bound, bound, len(count), RandomSource(seed, device, period=2), near_the_centre)
    found = run_search(algorithm, loss, search, Monitor())
    return algorithm.estimate(search).double(), {"search": found.history}


def survivors(
    design: Design, candidates: Float[Tensor, "candidates genes"], count: int
) -> Float[Tensor, "count genes"]:
    """So many of the candidates that together suit the histories best, if each history takes its likeliest.

    Each in turn is the one that adds most to the evidence per period.
    """
    observations = _searched(design)
    evidence = _log_likelihood(design, observations, candidates.expand(len(observations.end), -1, -1))
    evidence = evidence / (observations.end - observations.start)[:, None]
    best, chosen = torch.full_like(evidence[:, :1], -torch.inf), []
    for _ in range(count):
        chosen.append(evidence.maximum(best).sum(dim=0).argmax())
        best = best.maximum(evidence[:, chosen[-1], None])
    return candidates[torch.stack(chosen)]


def likeliest(design: Design, candidates: Genes) -> tuple[Parameters, Float[Tensor, " histories"]]:
    """The parameters of each run's likeliest candidate, as [histories, 2], and the weight of each history's logs."""
    log_likelihood, best = _log_likelihood(design, _searched(design), candidates).max(dim=1)
    genes = candidates.take_along_dim(best[:, None, None], dim=1).view(len(design.histories), 2, -1)
    return _decoded(genes, design.specification), _weight_of_logs(design, log_likelihood.view(-1, 2))


def _log_likelihood(design: Design, observations: Observations, genes: Genes) -> Float[Tensor, "runs members"]:
    system = design.specification.system(_decoded(genes, design.specification), design.widths)
    return design.filtered(observations, system).log_likelihood


def _weight_of_logs(design: Design, log_likelihood: Float[Tensor, "histories 2"]) -> Float[Tensor, " histories"]:
    """sigmoid((Δ/n/clear lead)³), where Δ is the log scale's lead in log evidence over n periods.

    It stays near a half unless the seasons clearly multiply, or clearly add.
    """
    histories, clear_lead = design.histories, design.specification.clear_lead
    if clear_lead is None:
        return histories.target.new_full((len(histories),), 0.5)
    is_used = histories.known & (histories.periods >= _searched(design).start[::2, None])
    count = is_used.sum(dim=1)
    # Both are densities of the target in its own units: undo the scaling, and for logs add log |dg/dy|.
    plain, logs = (log_likelihood / count[:, None] - design.units.spread.log().view(-1, 2)).T
    lead = logs + histories.log_jacobian(is_used) / count - plain
    return ((lead / clear_lead) ** 3).clamp(-_MOST_LOG_ODDS, _MOST_LOG_ODDS).sigmoid()


def _searched(design: Design) -> Observations:
    return design.observations(max(_SEARCHED_PERIODS, _SEARCHED_LAGS * design.specification.change_lag))


def _decoded(genes: Genes, specification: DynamicSpecification) -> Parameters:
    parameters = {}
    for (name, centre), gene in zip(specification.centre().items(), genes.unbind(dim=2), strict=True):
        kind = name.rpartition(".")[2] if "." in name else "variance"
        moved = _PRIOR_DEVIATIONS.get(name, _PRIOR_DEVIATIONS[kind]) * gene
        parameters[name] = centre + moved if kind == "smoothness" else centre * moved.exp()
    return parameters
