"""Selection by marginal likelihood: which kernels, inputs and scale each history speaks for."""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.forecasting.models.network.components.base import Parameters
from iigatorch.forecasting.models.network.evidence import log_evidence
from iigatorch.forecasting.models.network.prior import Prior
from iigatorch.forecasting.models.scales import Scales

Evidence = Float[Tensor, "histories 2 kernels input_sets"]


@dataclass(frozen=True)
class Selection:
    """For each history, members on the plain scale and then as many on the log scale."""

    kernels: Parameters
    input_set: Int[Tensor, "histories members"]
    mixture_weight: Float[Tensor, "histories members"]


LogWeights = Float[Tensor, "histories #scales kernels"]
# A prior learnt from a panel starts from this many series' worth of the fixed one, and takes this many EM steps.
_FIXED_PRIOR_WEIGHT, _EM_STEPS = 20, 3


def select(scales: Scales, prior: Prior, members: int, log_weights: LogWeights | None = None) -> Selection:
    """`log_weights` replace the prior's own."""
    evidence, each = _evidence(scales, prior), members // 2
    log_weights = (prior.log_weights_for(scales.histories) if log_weights is None else log_weights)[..., None]
    picks = _systematic_sample((_tempered(evidence, scales, prior) + log_weights).mT.flatten(2), each).flatten(1)
    input_set, candidate = picks // len(prior), picks % len(prior)
    kernels = {name: values.to(picks.device)[candidate] for name, values in prior.candidates.items()}
    in_logs = _weight_of_logs(evidence + log_weights.log_softmax(dim=2), scales, prior)
    weight = torch.stack([1 - in_logs, in_logs], dim=1).repeat_interleave(each, dim=1) / each
    return Selection(kernels, input_set, weight)


def learnt_log_weights(scales: Scales, prior: Prior) -> Float[Tensor, "2 kernels"]:
    """Empirical Bayes: the prior over candidates that makes these histories, which have no drivers, likeliest."""
    evidence = _tempered(_evidence(scales, prior), scales, prior)[..., 0]
    fixed = prior.log_weights_for(scales.histories).softmax(dim=2).mean(dim=0)
    log_weights = fixed.log().expand(2, -1)
    for _ in range(_EM_STEPS):
        log_weights = ((evidence + log_weights).softmax(dim=2).sum(dim=0) + _FIXED_PRIOR_WEIGHT * fixed).log()
    return log_weights


def _evidence(scales: Scales, prior: Prior) -> Evidence:
    histories = scales.histories
    columns = 2 * histories.drivers.shape[2]
    table = torch.cat([scales.inputs(histories.drivers)[..., :columns], scales.bridged_target[..., None]], dim=3)
    informative, is_gap = histories.informative, histories.gaps & prior.skips_gaps
    if histories.leap_weeks is not None:
        leap_weeks = histories.leap_weeks[:, : table.shape[2]]
        # The candidates' shared whitening knows no calendar, so 53rd weeks go to the end, where they do not count.
        order = leap_weeks.to(torch.uint8).argsort(dim=1, stable=True)
        table = table.take_along_dim(order[:, None, :, None], dim=2)
        informative, is_gap = ((flags & ~leap_weeks).gather(1, order) for flags in (informative, is_gap))
    blocks = spans(len(histories), len(prior) * (columns + 1) * max(table.shape[2], columns))
    return torch.cat([log_evidence(table[block], informative[block], is_gap[block], prior) for block in blocks])


def _tempered(evidence: Evidence, scales: Scales, prior: Prior) -> Evidence:
    if prior.effective_periods is None:
        return evidence
    count = scales.histories.informative.sum(dim=1).to(evidence.dtype)
    return evidence * (prior.effective_periods / count).clamp(max=1)[:, None, None, None]


def _systematic_sample(
    log_weights: Float[Tensor, "histories 2 choices"], count: int
) -> Int[Tensor, "histories 2 count"]:
    """The choices at the posterior's quantiles (i + ½)/count. Unlike random draws, they cannot bunch up."""
    edges = log_weights.softmax(dim=2).cumsum(dim=2)
    quantiles = (torch.arange(count, device=edges.device, dtype=edges.dtype) + 0.5) / count
    return torch.searchsorted(edges, quantiles.expand(*edges.shape[:2], -1).contiguous()).clamp(max=edges.shape[2] - 1)


def _weight_of_logs(evidence: Evidence, scales: Scales, prior: Prior) -> Float[Tensor, " histories"]:
    """sigmoid(sharpness·(Δ/n)³), where Δ is the log scale's lead in log evidence over n periods.

    The posterior would be sigmoid(Δ). The mean of both scales forecasts better than the likelier one unless its
    lead is large, and the cube stays near zero until it is.
    """
    histories = scales.histories
    count = histories.informative.sum(dim=1)
    # Both are densities of the target in its own units: undo the standardising, and for logs add log |dg/dy|.
    plain, logs = (evidence.flatten(2).logsumexp(dim=2) - count[:, None] * scales.scaling.spread[..., 0].log()).T
    lead = logs + histories.log_jacobian(histories.informative) - plain
    in_total = 0.0 if prior.clear_lead is None else (lead / prior.clear_lead) ** 3
    return (prior.per_period_sharpness * (lead / count) ** 3 + in_total).sigmoid()
