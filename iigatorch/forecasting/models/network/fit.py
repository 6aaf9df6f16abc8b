"""Fitting the members: choose their kernels and inputs, then train their networks on the whitened errors."""

from dataclasses import replace

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.monitor import Tensors
from iigatorch.core.randomness import RandomSource
from iigatorch.finetune.correlated import CorrelatedProblem
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.network.members import Members
from iigatorch.forecasting.models.network.posterior import Posterior
from iigatorch.forecasting.models.network.selection import select
from iigatorch.forecasting.models.network.specification import Specification
from iigatorch.forecasting.models.scales import CALENDAR_INPUTS, LEAST_VARIANCE, Scales
from iigatorch.networks.mlp import MLP
from iigatorch.search import NoSearch
from iigatorch.training.ensemble import Ensemble, fit_ensemble, log_evidence
from iigatorch.training.fit import Fit
from iigatorch.training.recipe import Recipe

# Members alternate between a linear network and one with hidden units. The residual already holds a trend and a
# season, and networks that all learnt them again would extrapolate too boldly. So in each eight members, only one of
# each kind sees the calendar.
_SEES_CALENDAR = (False, False, True, False, False, True, False, False)
# A curve can pass for a trend within the history and then extrapolate badly. The nonlinear members' weight is
# sigmoid(gain·lead − handicap), with their lead in log evidence taken per period, so that length alone cannot win.
_NONLINEAR_GAIN, _NONLINEAR_HANDICAP = 3.0, 0.5


def fit_members(
    histories: Histories, specification: Specification, count: int, recipe: Recipe, seed: int
) -> tuple[Members, Tensors]:
    """The members, of which `count` is a multiple of four, and the loss curves of the nonlinear ones."""
    members = _untrained(histories, specification, count)
    problem = Posterior(histories, members, specification).problem
    # With innovations of unit size, one first penalty and one search box suit every series.
    variance = _innovation_variance(problem)
    problem.whitening.mul_(variance.rsqrt()[:, None, None])
    ensemble, curves = _fit_networks(recipe, problem, count, histories.drivers.shape[2] > 0, seed)
    mixture_weight = members.mixture_weight
    if specification.hidden and histories.drivers.shape[2]:
        mixture_weight = mixture_weight * _shape_factors(_evidence_per_period(problem, ensemble).view(-1, count))
    return replace(
        members,
        mixture_weight=mixture_weight,
        weights=ensemble.weights.view_as(members.weights),
        decay=(ensemble.decay * variance[:, None]).view_as(members.weights),
        noise_variance=(ensemble.noise_variance * variance).view_as(mixture_weight),
    ), curves


def _untrained(histories: Histories, specification: Specification, count: int) -> Members:
    selection = select(Scales(histories, specification.season_length), specification.prior, count)
    network = specification.network(histories.drivers.shape[2])
    trainable = _trainable_weights(network, selection.input_set, specification.hidden > 0)
    return Members(
        selection.kernels,
        selection.mixture_weight,
        trainable,
        weights=torch.zeros_like(trainable),
        decay=torch.ones_like(trainable),
        noise_variance=torch.ones_like(selection.mixture_weight),
    )


def _trainable_weights(
    network: MLP, input_set: Int[Tensor, "histories members"], has_hidden: bool
) -> Float[Tensor, "histories members weights"]:
    """The direct connection takes the selected inputs. Hidden units always see the drivers, since the selection,
    being linear, cannot rule out a U-shape."""
    drivers, device = (network.inputs - CALENDAR_INPUTS) // 2, input_set.device
    place, column = torch.arange(input_set.shape[1], device=device), torch.arange(network.inputs, device=device)
    is_nonlinear = (place % 2 == 1) & has_hidden
    sees_calendar = torch.tensor(_SEES_CALENDAR, device=device)[place % len(_SEES_CALENDAR)]
    calendar = sees_calendar[:, None] & (column >= 2 * drivers)
    to_output = calendar | (column < input_set[..., None] * drivers)
    to_hidden = (calendar | (column < drivers)) & is_nonlinear[:, None]
    has_units = to_hidden.any(dim=1)[:, None, None]

    trainable = torch.zeros(*input_set.shape, network.size, dtype=torch.float64, device=device)
    layers = network.unpack(trainable)
    assert layers.linear is not None
    layers.linear.copy_(to_output[:, :, None])
    layers.matrices[0].copy_(to_hidden[:, None])
    layers.biases[0].copy_(has_units)
    layers.matrices[1].copy_(has_units)
    return trainable


def _innovation_variance(problem: CorrelatedProblem) -> Float[Tensor, " runs"]:
    """The likeliest σ² while the network is zero."""
    assert problem.trainable is not None
    return (problem.total(torch.zeros_like(problem.trainable)) / problem.count).clamp(min=LEAST_VARIANCE)


def _fit_networks(
    recipe: Recipe, problem: CorrelatedProblem, count: int, has_drivers: bool, seed: int
) -> tuple[Ensemble, Tensors]:
    """A member without inputs stays zero. The linear ones are fitted as their direct connection alone."""
    trainable, inputs = problem.trainable, problem.rows.inputs.shape[2]
    assert trainable is not None
    by_member = torch.arange(len(trainable), device=trainable.device).view(-1, count)
    fed = [place for place in range(count) if has_drivers or _SEES_CALENDAR[place % len(_SEES_CALENDAR)]]
    weights = torch.zeros_like(trainable)
    decay = torch.ones_like(trainable)
    variance = _innovation_variance(problem)

    def fit_into(columns: slice, runs: Tensor, recipe: Recipe, problem: CorrelatedProblem, width: int) -> Fit:
        random = RandomSource(seed, trainable.device, period=len(runs) // len(by_member))
        ensemble, fit = fit_ensemble(recipe, problem, len(runs), random)
        weights[runs, columns] = ensemble.weights[:, :width]
        decay[runs, columns] = ensemble.decay[:, :width]
        variance[runs] = ensemble.noise_variance
        return fit

    # The direct connection comes last in the weights. A network without hidden units has a bias after it.
    runs, direct = by_member[:, [place for place in fed if place % 2 == 0]].flatten(), slice(-inputs, None)
    without_bias = torch.nn.functional.pad(trainable[runs, direct], (0, 1))
    linear = replace(problem.of_runs(runs), network=MLP(inputs, ()), trainable=without_bias)
    # A linear fit has one minimum, so a search could add nothing.
    fit_into(direct, runs, replace(recipe, optimizer=NoSearch()), linear, inputs)
    # One member always runs, since its curves are shown.
    runs = by_member[:, [place for place in fed if place % 2] or [1]].flatten()
    fit = fit_into(slice(None), runs, recipe, problem.of_runs(runs), problem.network.size)
    return Ensemble(weights, decay, variance), {"search": fit.search.history, "finetune": fit.curves["loss"]}


def _evidence_per_period(problem: CorrelatedProblem, ensemble: Ensemble) -> Float[Tensor, " runs"]:
    """MacKay's evidence for the whitened errors, with Σ log Wₜₜ to make it a density of the target."""
    log_volume = torch.where(problem.rows.weight > 0, problem.whitening.diagonal(dim1=1, dim2=2).log(), 0).sum(dim=1)
    return (log_evidence(problem, ensemble) + log_volume) / problem.count


def _shape_factors(evidence: Float[Tensor, "histories members"]) -> Float[Tensor, "histories members"]:
    """Factors that average 1 within a scale, and move its weight between the linear and the nonlinear members."""
    histories, members = evidence.shape
    linear, nonlinear = evidence.view(histories, 2, -1, 2).mean(dim=2, keepdim=True).unbind(dim=3)
    weight = (_NONLINEAR_GAIN * (nonlinear - linear) - _NONLINEAR_HANDICAP).sigmoid().nan_to_num(0.0)
    return (2 * torch.stack([1 - weight, weight], dim=3)).expand(-1, -1, members // 4, -1).flatten(1)
