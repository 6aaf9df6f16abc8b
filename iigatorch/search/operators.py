"""Operators that several algorithms share. Each acts on all runs at once and never reads a value on the host."""

import functools
from collections.abc import Iterator

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.core.randomness import RandomSource
from iigatorch.search.base import Population, Scores, Search

TINY = 1e-30


def negligible(loss: Scores) -> float:
    """What keeps a division by losses of this precision from 0/0."""
    return 1e-300 if loss.dtype == torch.float64 else TINY


def fitness_of(loss: Scores) -> Scores:
    """1 / (ε + E), divided by its largest value in the run. An infinite loss gives zero.

    Where losses are negative they are first shifted so that the best becomes its own magnitude.
    """
    best = loss.amin(dim=1, keepdim=True)
    magnitude = best.abs() + negligible(loss)
    return (magnitude / (loss - best + magnitude)).nan_to_num_(nan=0.0).float()


def finite_mean(loss: Scores) -> Float[Tensor, " runs"]:
    return loss.nan_to_num(posinf=torch.nan).nanmean(dim=1)


def take(population: Float[Tensor, "runs population dim"], index: Int[Tensor, "runs count"]) -> Tensor:
    """Whole candidates by index. On a CPU, one flat row copy is much faster than `gather`."""
    if population.device.type != "cpu":
        return population.gather(1, index[..., None].expand(-1, -1, population.shape[2]))
    runs, size, _ = population.shape
    rows = (index + torch.arange(0, runs * size, size, device="cpu")[:, None]).flatten()
    return population.flatten(0, 1).index_select(0, rows).view(*index.shape, -1)


def roulette(weights: Scores, count: int, random: RandomSource) -> Int[Tensor, "runs count"]:
    """Draws with replacement, in proportion to weight. A zero weight is never drawn unless all are zero."""
    shares = (weights / weights.amax(dim=1, keepdim=True)).nan_to_num_(1.0)
    if shares.device.type == "cpu":
        edges = shares.cumsum(dim=1)
    else:
        # A GPU adds in no fixed order, which only integers forgive.
        edges = (shares * 2.0**40).ceil().long().cumsum(dim=1).to(shares.dtype)
    # Pointers lie in (0, total], so each lands on a rising edge.
    return torch.searchsorted(edges, (1 - random.uniform(len(weights), count).to(edges.dtype)) * edges[:, -1:])


def crossover(
    parents: Population, probability: float | Float[Tensor, "runs pairs"], random: RandomSource
) -> Population:
    """Arithmetic crossover, in place, of each candidate in the first half with its match in the second."""
    pairs = parents.shape[1] // 2
    first, second = parents[:, :pairs], parents[:, pairs : 2 * pairs]
    chance, mix = random.uniform(len(parents), 2, pairs).unbind(dim=1)
    exchange = (second - first).mul_((mix * (chance < probability))[..., None])
    first += exchange
    second -= exchange
    return parents


def genes_per_mutation(gene_share: float, dim: int) -> int:
    return max(1, round(gene_share * dim))


def mutate(
    candidates: Population, probability: float | Scores, gene_share: float, decay: float, search: Search
) -> Population:
    """Non-uniform mutation, in place: genes move towards a bound by a step that shrinks with the generation.

    Genes are picked by index, so the cost follows their number and not the length of a candidate. Each comes
    from its own residue class, so none is picked twice.
    """
    runs, size, dim = candidates.shape
    count = genes_per_mutation(gene_share, dim)
    mutates = search.random.uniform(runs, size) < probability
    draws, exponent = search.random.uniform(runs, 3, size, count, coarse=True), (1 - search.progress) ** decay
    place, side, length = draws.unbind(dim=1)
    first, members = _residue_classes(dim, count, candidates.device)
    genes = first.add((place * members).long(), alpha=count).clamp_(max=dim - 1)
    bound = torch.where(side < 0.5, search.upper.take(genes), search.lower.take(genes))
    step = (1 - length**exponent) * mutates[..., None]
    return candidates.scatter_(2, genes, torch.lerp(candidates.gather(2, genes), bound, step))


@functools.lru_cache(maxsize=8)
def _residue_classes(dim: int, count: int, device: torch.device) -> tuple[Int[Tensor, " count"], Int[Tensor, " count"]]:
    """The first gene of each, and the number of its genes."""
    first = torch.arange(count, device=device)
    return first, (dim - first + count - 1) // count


def keep_elite(search: Search, children: Population, loss: Scores, count: int) -> None:
    """The children become the population, with the best `count` parents in place of the worst of them."""
    if search.generation and count:
        elite_loss, elite = search.state["loss"].topk(count, dim=1, largest=False)
        worst = loss.topk(count, dim=1).indices
        children.scatter_(1, worst[..., None].expand(-1, -1, search.dim), take(search.state["population"], elite))
        loss = loss.scatter(1, worst, elite_loss)
    search.state.update(population=children, loss=loss)


def squared_distances(
    population: Population,
) -> Iterator[tuple[slice, Float[Tensor, "runs block population"]]]:
    """Squared Euclidean distances, a block of candidates at a time so that memory stays bounded.

    A matrix product leaves clones a rounding error apart. Shrinking the norms by more than that error puts
    them at exactly zero.
    """
    runs, size, _ = population.shape
    centred = population - population.mean(dim=1, keepdim=True)
    norms = torch.linalg.vector_norm(centred, dim=2).square_().mul_(1 - 1e-5)
    for block in spans(size, runs * size, device=population.device):
        squares = (norms[:, block, None] + norms[:, None]).baddbmm_(centred[:, block], centred.mT, alpha=-2)
        yield block, squares.clamp_(min=0)


def concentration(
    population: Population,
    fitness: Scores,
    radius: Float[Tensor, ""],
    band: tuple[float, float] | None,
) -> Scores:
    """The share of the population within `radius` of each antibody and, given a band (ρ, λ), of like fitness."""
    # Small results kept between the large blocks would stop the allocator from using those again.
    crowding = torch.empty_like(fitness)
    for block, squares in squared_distances(population):
        # Each condition is a margin that is positive when it fails; float passes are faster than boolean ones.
        margin = squares.addcmul_(radius, radius, value=-1)
        if band is not None:
            own, others = fitness[:, block, None], fitness[:, None]
            torch.maximum(margin, band[0] * others - own, out=margin)
            torch.maximum(margin, own.sub(others, alpha=band[1]), out=margin)
        torch.mean(margin.le_(0), dim=2, out=crowding[:, block])
    return crowding


def has_neighbour(values: Scores, gap: float) -> Bool[Tensor, "runs population"]:
    """Whether another value in the run lies within `gap`."""
    ordered, order = values.sort(dim=1)
    close = torch.nn.functional.pad(ordered.diff(dim=1) <= gap, (1, 1))
    return torch.empty_like(values, dtype=torch.bool).scatter_(1, order, close[:, :-1] | close[:, 1:])
