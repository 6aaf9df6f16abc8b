"""The first antibodies, and how a clone differs from its parent."""

import math
from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.core.randomness import RandomSource
from iigatorch.networks.mlp import Layers
from iigatorch.tabular.selection.antibodies import Antibodies, BySlot, Table

# Each clone makes one of these moves, with these odds.
_GAIN, _LOSE, _SWAP, _BEND, _RESET = range(5)
_ODDS = (0.35, 0.2, 0.2, 0.15, 0.1)
_FRESH_DEVIATION = 0.5
# A column that shows nothing is still drawn as if it had this χ².
_LEAST_PROMISE = 1.0
# The share of the clones that try a pair, and the χ² by which it must beat chance. A generation tries each column with
# at most so many partners.
_PAIR_SHARE, _PAIR_MARGIN, _MOST_PARTNERS = 0.25, 4.0, 256


def first_antibodies(table: Table, population: int, random: RandomSource) -> Antibodies:
    """Of every size, with the columns that match the target most likely."""
    runs, slots = len(table.inputs), table.slots
    linear, curved = _promise(table, table.target[:, None] * table.weight.sqrt(), None)
    columns = _keys((linear + curved + _LEAST_PROMISE).expand(-1, population, -1), random).topk(slots, dim=2).indices
    sizes = torch.arange(population, device=columns.device)[:, None] % slots
    is_used = (torch.arange(slots, device=columns.device) <= sizes).expand_as(columns)
    is_nonlinear = random.uniform(runs, population, slots) < 1.5 * random.uniform(runs, population, 1) - 0.25
    weights = _FRESH_DEVIATION * random.normal(runs, population, table.network.size).double()
    layers = table.network.unpack(weights)
    assert layers.linear is not None
    layers.linear.zero_()
    layers.matrices[1].mul_(0.2)
    return table.newborn(columns, is_used, is_nonlinear, weights)


def mutated(table: Table, clones: Antibodies, random: RandomSource) -> Antibodies:
    """A clone keeps its parent's weights and makes one move. It gains, loses or swaps a column, connects one to the
    hidden units or disconnects it, or restarts a hidden unit.

    Columns that match its residuals are likelier to come, and those that do little to go.
    """
    runs, population, _ = clones.columns.shape
    clones, pioneer = _with_half_a_pair(table, clones, random)
    has_pioneer = pioneer.any(dim=2, keepdim=True)
    move = _keys(clones.weights.new_tensor(_ODDS).expand(runs, population, -1), random).argmax(dim=2, keepdim=True)
    move = torch.where(has_pioneer, _GAIN, move)
    is_full, is_empty = clones.is_used.all(dim=2, keepdim=True), ~clones.is_used.any(dim=2, keepdim=True)
    move = torch.where(is_empty, _GAIN, torch.where(is_full & (move == _GAIN), _SWAP, move))

    weakest = _drawn((clones.is_used & ~pioneer) / (1 + clones.saliency), random)
    some = torch.where(has_pioneer, pioneer, _drawn(clones.is_used.double(), random))
    partner = (table.slot_inputs(clones) * some[..., None]).sum(dim=2)
    linear, curved = _promise(table, clones.residuals, partner)
    odds = (linear + curved + _LEAST_PROMISE).square() * ~clones.uses(table.inputs.shape[1])
    column = _keys(odds, random).argmax(dim=2, keepdim=True)
    enters = torch.where(move == _GAIN, _drawn((~clones.is_used).double(), random), weakest & (move == _SWAP))
    enters &= odds.any(dim=2, keepdim=True)
    is_used = clones.is_used & ~(weakest & (move == _LOSE)) | enters
    wants_curve = random.uniform(runs, population, 1) * (linear + curved).gather(2, column) < curved.gather(2, column)
    # A column that enters for its product with another needs that one in the hidden units too.
    is_nonlinear = clones.is_nonlinear ^ (some & (move == _BEND)) | (some & wants_curve & (move == _GAIN))
    is_nonlinear = torch.where(enters, torch.where(move == _SWAP, is_nonlinear, wants_curve), is_nonlinear)

    weights, fresh = clones.weights.clone(), _FRESH_DEVIATION * random.normal(*clones.weights.shape).double()
    layers, new = table.network.unpack(weights), table.network.unpack(fresh)
    _forget(layers, enters)
    # The unit that does least starts again, on request or to take up a new curve.
    is_newly_curved = (is_nonlinear & is_used & (enters | ~clones.is_nonlinear)).any(dim=2, keepdim=True)
    idlest = _drawn(1 / (1e-4 + layers.matrices[1][:, :, 0].square()), random)
    restarts = (idlest & ((move == _RESET) | is_newly_curved))[..., None]
    layers.matrices[0].copy_(torch.where(restarts, new.matrices[0], layers.matrices[0]))
    layers.biases[0].copy_(torch.where(restarts, new.biases[0], layers.biases[0]))
    layers.matrices[1].copy_(torch.where(restarts.mT, 0.2 * new.matrices[1], layers.matrices[1]))
    columns = torch.where(enters, column, clones.columns)
    return replace(clones, columns=columns, is_used=is_used, is_nonlinear=is_nonlinear, weights=weights)


def _with_half_a_pair(table: Table, clones: Antibodies, random: RandomSource) -> tuple[Antibodies, BySlot]:
    """Two columns that act only as a product show nothing alone, so no single move finds them.

    Where a product matches the clones' mean residuals beyond chance, some clones get one of its columns, in the slot
    that is also returned. Their own move then brings the other.
    """
    runs, columns, _ = table.inputs.shape
    partners = random.uniform(runs, columns).argsort(dim=1)[:, :_MOST_PARTNERS]
    weighted = clones.residuals.mean(dim=1, keepdim=True) * table.weight.sqrt()
    products = _chi_square(weighted * table.inputs.take_along_dim(partners[..., None], dim=1), table.inputs)
    # The largest of so many χ² is seldom above twice the logarithm of their number.
    beyond_chance = products.amax(dim=1, keepdim=True) - 4 * math.log(columns) - _PAIR_MARGIN
    odds = beyond_chance.clamp(min=0) * ~clones.uses(columns)
    is_chosen = (random.uniform(*odds.shape[:2], 1) < _PAIR_SHARE) & odds.any(dim=2, keepdim=True)
    slot = _drawn(torch.where(clones.is_used, 1 / (1 + clones.saliency), 1e9), random) & is_chosen
    weights = clones.weights.clone()
    _forget(table.network.unpack(weights), slot)
    column = torch.where(slot, _keys(odds, random).argmax(dim=2, keepdim=True), clones.columns)
    return replace(
        clones, columns=column, is_used=clones.is_used | slot, is_nonlinear=clones.is_nonlinear | slot, weights=weights
    ), slot


def _forget(layers: Layers, slots: BySlot) -> None:
    assert layers.linear is not None
    layers.linear.mul_(~slots[:, :, None])
    layers.matrices[0].mul_(~slots[:, :, None])


def _chi_square(
    values: Float[Tensor, "runs count rows"], columns: Float[Tensor, "runs columns rows"]
) -> Float[Tensor, "runs count columns"]:
    return (values @ columns.mT).square() / (values.square() @ columns.square().mT).clamp(min=1e-20)


def _promise(
    table: Table,
    residuals: Float[Tensor, "runs population rows"],
    partner: Float[Tensor, "runs population rows"] | None,
) -> tuple[Float[Tensor, "runs population columns"], Float[Tensor, "runs population columns"]]:
    """The χ² of each column against the residuals, and that of its square or of its product with the partner."""
    weighted = residuals * table.weight.sqrt()
    curved = _chi_square(weighted, table.inputs.square() - 1)
    if partner is not None:
        curved = curved.maximum(_chi_square(weighted * partner, table.inputs))
    return _chi_square(weighted, table.inputs), curved


def _keys(
    odds: Float[Tensor, "runs population choices"], random: RandomSource
) -> Float[Tensor, "runs population choices"]:
    """The largest k are a draw of k without replacement, in proportion to the odds."""
    return odds / -(random.uniform(*odds.shape).clamp(min=1e-12)).log()


def _drawn(
    odds: Float[Tensor, "runs population choices"], random: RandomSource
) -> Bool[Tensor, "runs population choices"]:
    """One choice, as a mask. None where all the odds are zero."""
    chosen = _keys(odds, random).argmax(dim=2, keepdim=True)
    return (torch.arange(odds.shape[2], device=odds.device) == chosen) & (odds > 0)
