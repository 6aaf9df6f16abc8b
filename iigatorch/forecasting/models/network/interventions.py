"""Finding anomalies by their evidence, as interventions on the residual.

An intervention adds an unknown amount δ to a block of periods u. With M the precision of the residual once the
drivers' coefficients are integrated out, S = yᵀMy, and δ ~ N(0, g·σ²), its likeliest size and its log Bayes factor are

    δ = uᵀMy / uᵀMu
    log B = −½·log(1 + g·uᵀMu) − (n/2)·log(1 − δ·uᵀMy / S)

Both hypotheses are averaged over kernels and scales, so an outlier cannot hide behind the noisy kernel that it makes
likely. A block that runs to the end of the history is a shift, and competes with the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.core.caching import cached_property
from iigatorch.forecasting.adjust.confirmation import LOG_ODDS_AGAINST, Proposal, credence
from iigatorch.forecasting.data.anomalies import Shift
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.network.prior import Prior
from iigatorch.forecasting.models.network.process import Square
from iigatorch.forecasting.models.scales import Scales

ByPeriod = Float[Tensor, "histories periods"]
# Stock-outs and closures last up to half a year of months.
_LENGTHS = (1, 2, 3, 4, 6)
# g: an intervention is typically this many times an innovation's variance.
_SIZE = 200.0
# Real series have heavier tails than the model, so the evidence must be overwhelming.
_LOG_BAYES_FACTOR = 14.0
_MOST_ROUNDS = 6
# A shift's ratio is that of its first so many periods.
_MEASURED_PERIODS = 6
# So many of the candidates are enough to tell an outlier.
_KERNELS = 32
# The drivers' prior precision, weak so that they explain all that they can.
_RIDGE = 0.02
# A round holds about this many tables of kernels by periods for each history, and is quickest within the cache.
_COPIES = 16


def proposals(histories: Histories, prior: Prior, offsets: Sequence[float]) -> list[Proposal]:
    """Each round takes the likeliest intervention out of every history that still has one. Once it has none, the
    likeliest shift in its last periods is kept, however weak. `offsets` were added to the histories."""
    whitening = _sample_of_kernels(prior, histories)
    lengths, length_of = histories.length.unique(return_inverse=True)
    block_precisions = _block_precisions(whitening, lengths)
    is_free, added = histories.past & ~histories.known, histories.target.new_tensor(offsets)[:, None]
    target, has_sales, shifts = _bridged(histories), histories.target > added, list[tuple[Tensor, _Shifts]]()

    def regression(chosen: Int[Tensor, " chosen"]) -> _Regression:
        unknown = (histories.past & ~histories.known)[chosen].sum(dim=1)
        return _Regression(replace(histories.take(chosen), target=target[chosen]), whitening, unknown)

    def impute(chosen: Int[Tensor, " chosen"]) -> None:
        # The second pass uses a kernel that the outliers no longer distort.
        for _ in range(2 if len(chosen) else 0):
            target[chosen] = _imputed(regression(chosen), is_free[chosen])

    candidates = torch.arange(len(histories), device=target.device)
    for block in spans(len(candidates), _COPIES * len(whitening) * target.shape[1] * (histories.drivers.shape[2] + 2)):
        active = candidates[block]
        impute(active[is_free[active].any(dim=1)])
        for _ in range(_MOST_ROUNDS if len(active) else 0):
            found = _likeliest_intervention(regression(active), block_precisions[:, length_of[active]])
            is_positive = histories.never_negative[active]
            # Zeros have no ratio to undo, so a final run of them is outliers or nothing.
            is_stop = is_positive[:, None] & ~(found.periods & has_sales[active]).any(dim=1, keepdim=True)
            is_outlier = found.periods & (~found.lasts | (is_stop & (found.log_bayes_factor > LOG_ODDS_AGAINST)))
            shift = _Shifts.of(found, target[active], added[active], is_positive)
            shifts.append((active, shift))
            target[active] = torch.where(is_outlier, found.expected, shift.undone(target[active], added[active]))
            is_free[active] |= is_outlier
            active = active[found.log_bayes_factor[:, 0] > _LOG_BAYES_FACTOR]
            if not len(active):
                break
            impute(active)
    for chosen, shift in reversed(shifts):
        target[chosen] = shift.redone(target[chosen], added[chosen])
    expected = torch.where(is_free, target - added, torch.nan).cpu().numpy()
    by_history = zip(expected, histories.length.tolist(), _listed(shifts, len(histories)), strict=True)
    return [Proposal(own[:length], tuple(listed)) for own, length, listed in by_history]


def _listed(rounds: list[tuple[Tensor, "_Shifts"]], histories: int) -> list[list[Shift]]:
    """For each history, from each round's histories and their shifts."""
    found: list[list[Shift]] = [[] for _ in range(histories)]
    for chosen, shifts in rounds:
        for row, (start, ratio, offset, evidence) in zip(chosen.tolist(), torch.cat(shifts, 1).tolist(), strict=True):
            if (ratio, offset) != (1, 0):
                found[row].append(Shift(int(start), ratio, offset, float(credence(np.array(evidence)))))
    return found


def _bridged(histories: Histories) -> ByPeriod:
    """A first guess at the unknown periods: the value before each, or the history's mean."""
    latest = torch.where(histories.known, histories.periods, 0).cummax(dim=1).values
    target = histories.target.gather(1, latest)
    target = torch.where(target.isnan(), histories.target.nanmean(dim=1, keepdim=True), target)
    return torch.where(histories.past, target, torch.nan)


def _sample_of_kernels(prior: Prior, histories: Histories) -> Square:
    """W of an even sample of the candidates that a short history may have."""
    usual = (
        torch.arange(len(prior), device="cpu")
        if prior.log_weights is None
        else prior.log_weights[1].isfinite().nonzero()[:, 0]
    )
    return prior.whitening(histories.target.shape[1], histories.target.device)[usual[:: max(1, len(usual) // _KERNELS)]]


def _block_ends(whitening: Square) -> Int[Tensor, "blocks periods"]:
    """Where a block of each length ends if it starts in each period. The last length runs to the end."""
    t = torch.arange(whitening.shape[1], device=whitening.device)
    return (t + t.new_tensor([*_LENGTHS, len(t)])[:, None]).clamp(max=len(t))


def _block_precisions(
    whitening: Square, lengths: Int[Tensor, " lengths"]
) -> Float[Tensor, "blocks lengths kernels periods"]:
    """uᵀWᵀWu for each length of block and of history. W·u is a difference of running sums of W's columns."""
    used = (torch.arange(whitening.shape[1], device=whitening.device) < lengths[:, None]).to(whitening.dtype)
    running = torch.nn.functional.pad(whitening.cumsum(dim=2), (1, 0))
    by_block = [used @ running[..., ends].sub_(running[..., :-1]).square_() for ends in _block_ends(whitening)]
    return torch.stack(by_block).transpose(1, 2)


@dataclass(frozen=True)
class _Regression:
    """Each history on its drivers, without an intervention, for both scales and every kernel.

    C is the Cholesky factor of the penalised Gram matrix of the innovations [X̃ ỹ], so its last diagonal entry is √S.
    """

    histories: Histories
    whitening: Square
    imputed: Int[Tensor, " histories"]
    """So many of its values were unknown, and fit only because they were made to."""

    @cached_property
    def count(self) -> Float[Tensor, "histories 1 1"]:
        """n. The first period only fixes the level."""
        return (self.used.sum(dim=1) - self.imputed)[:, None, None] - 1

    @cached_property
    def used(self) -> ByPeriod:
        return self.histories.past.to(self.whitening.dtype)

    @property
    def squares(self) -> Float[Tensor, "histories 2 kernels"]:
        """S"""
        return self._factor[..., -1, -1].square()

    @cached_property
    def log_evidence(self) -> Float[Tensor, "histories 2 kernels"]:
        """As a density of the target in its own units, so that the scales compare."""
        histories, diagonal = self.histories, self._factor.diagonal(dim1=3, dim2=4)
        # The terms that sum over all periods count only for the known ones' share.
        known = self.count / (self.count + self.imputed[:, None, None])
        log_volume = known * (self.used[:, 1:] @ self.whitening.diagonal(dim1=1, dim2=2)[:, 1:].log().T)[:, None]
        occam = (diagonal.log() - self._penalty.log() / 2)[..., :-1].sum(dim=3)
        to_own_units = self.count * self._scales.scaling.spread.log()
        to_own_units[:, 1] -= known[:, 0] * histories.log_jacobian(histories.informative)[:, None]
        return log_volume - occam - self.count * diagonal[..., -1].log() - to_own_units

    @cached_property
    def rows(self) -> Float[Tensor, "histories 2 kernels columns periods"]:
        """C⁻¹·[X̃ ỹ]ᵀ·W with the last row times √S. That row is My, and with R the others, M = WᵀW − RᵀR."""
        rows = torch.linalg.solve_triangular(self._factor, self._innovations, upper=False)
        rows[..., -1, :] *= self._factor[..., -1, -1:]
        return torch.einsum("hzkcs,kst->hzkct", rows, self.whitening)

    def target_less(self, size: Float[Tensor, "histories _"], scale: Int[Tensor, " histories"]) -> ByPeriod:
        """The target less δ, which is in standard units of each history's scale."""
        histories = self.histories
        shift = size * self._scales.scaling.spread[torch.arange(len(scale), device=scale.device), scale]
        in_logs = ((scale > 0) & histories.allows_logs)[:, None]
        return torch.where(in_logs, histories.target * (-shift).exp(), histories.target - shift)

    @cached_property
    def _scales(self) -> Scales:
        return Scales(self.histories, 1)

    @cached_property
    def _innovations(self) -> Float[Tensor, "histories 2 kernels columns periods"]:
        drivers = self._scales.inputs(self.histories.drivers)[..., : self.histories.drivers.shape[2]]
        table = torch.cat([drivers, self._scales.bridged_target[..., None]], dim=3)
        return torch.einsum("kst,hztc->hzkcs", self.whitening, table) * self.used[:, None, None, None]

    @cached_property
    def _gram(self) -> Float[Tensor, "histories 2 kernels columns columns"]:
        return self._innovations @ self._innovations.mT

    @cached_property
    def _penalty(self) -> Float[Tensor, "histories 2 kernels columns"]:
        """The target's own only lets an exact fit be factored."""
        penalty = (self._gram.diagonal(dim1=3, dim2=4) + 1e-30) * _RIDGE / self.count[..., None]
        penalty[..., -1] *= 1e-6
        return penalty

    @cached_property
    def _factor(self) -> Float[Tensor, "histories 2 kernels columns columns"]:
        return torch.linalg.cholesky_ex(self._gram + self._penalty.diag_embed()).L


class _Blocks(NamedTuple):
    """For a block that starts in each period: the evidence with it, and its δ and scale under the likeliest kernel."""

    log_evidence: Float[Tensor, "histories blocks"]
    size: Float[Tensor, "histories blocks"]
    scale: Int[Tensor, "histories blocks"]


class _Intervention(NamedTuple):
    periods: Bool[Tensor, "histories periods"]
    lasts: Bool[Tensor, "histories 1"]
    log_bayes_factor: Float[Tensor, "histories 1"]
    expected: ByPeriod
    """The target with δ taken from every period."""


class _Shifts(NamedTuple):
    """One for each history, each [histories, 1]. A history without one has a ratio of 1 and no offset."""

    start: Tensor
    ratio: Tensor
    offset: Tensor
    log_bayes_factor: Tensor

    @classmethod
    def of(
        cls, found: _Intervention, target: ByPeriod, added: Tensor, is_positive: Bool[Tensor, " histories"]
    ) -> "_Shifts":
        """Sales shift by a ratio whatever the likelier scale, since a few periods cannot show that they do not."""
        first = found.periods & found.lasts & (found.periods.cumsum(dim=1) <= _MEASURED_PERIODS)
        actual, usual = (
            torch.where(first, side - added, torch.nan).nanmean(1, True) for side in (target, found.expected)
        )
        is_positive = is_positive[:, None]
        ratio = torch.where(is_positive & (actual > 1e-9 * added) & (usual > 0), actual / usual, 1.0)
        offset = torch.where(is_positive, 0.0, actual - usual).nan_to_num(0.0)
        return cls(found.periods.to(target.dtype).argmax(dim=1, keepdim=True), ratio, offset, found.log_bayes_factor)

    def undone(self, target: ByPeriod, added: Tensor) -> ByPeriod:
        return torch.where(self._covers(target), (target - added - self.offset) / self.ratio + added, target)

    def redone(self, target: ByPeriod, added: Tensor) -> ByPeriod:
        return torch.where(self._covers(target), (target - added) * self.ratio + self.offset + added, target)

    def _covers(self, target: ByPeriod) -> Bool[Tensor, "histories periods"]:
        return torch.arange(target.shape[1], device=target.device) >= self.start


def _likeliest_intervention(
    regression: _Regression, block_precisions: Float[Tensor, "blocks histories kernels periods"]
) -> _Intervention:
    histories, t, ends = regression.histories, regression.histories.periods, _block_ends(regression.whitening)
    running = torch.nn.functional.pad(regression.rows.cumsum(dim=4), (1, 0))
    by_length = [
        _blocks(regression, running[..., own_ends] - running[..., :-1], precision)
        for own_ends, precision in zip(ends, block_precisions, strict=True)
    ]
    blocks = _Blocks(*(torch.cat(parts, dim=1) for parts in zip(*by_length, strict=True)))
    factors = blocks.log_evidence - regression.log_evidence.flatten(1).logsumexp(dim=1, keepdim=True)
    length = histories.length[:, None]
    is_ending = (ends.flatten() >= length) & (t.repeat(len(ends)) >= length - _LENGTHS[-1])
    has_one = factors.amax(dim=1, keepdim=True) > _LOG_BAYES_FACTOR
    log_bayes_factor, best = factors.masked_fill(~has_one & ~is_ending, -torch.inf).max(dim=1, keepdim=True)
    start, end = best % len(t), ends.flatten()[best].minimum(length)
    return _Intervention(
        periods=log_bayes_factor.isfinite() & (start <= t) & (t < end),
        lasts=end == length,
        log_bayes_factor=log_bayes_factor,
        expected=regression.target_less(blocks.size.gather(1, best), blocks.scale.gather(1, best)[:, 0]),
    )


def _blocks(
    regression: _Regression,
    sums: Float[Tensor, "histories 2 kernels columns periods"],
    whitened_squares: Float[Tensor, "histories kernels periods"],
) -> _Blocks:
    """From the sums of the regression's rows over each block u, and uᵀWᵀWu."""
    pull = sums[:, :, :, -1]  # uᵀMy
    precision = whitened_squares[:, None] - sums[:, :, :, :-1].square().sum(dim=3) + 1 / _SIZE  # uᵀMu + 1/g
    size = pull / precision
    explained = (size * pull / regression.squares[..., None]).clamp(max=1 - 1e-9)
    log_bayes_factor = -(_SIZE * precision).log() / 2 - regression.count[..., None] / 2 * (-explained).log1p()
    log_evidence = (regression.log_evidence[..., None] + log_bayes_factor).nan_to_num(-torch.inf).flatten(1, 2)
    likeliest = log_evidence.argmax(dim=1)
    return _Blocks(
        log_evidence.logsumexp(dim=1).masked_fill(~regression.histories.past, -torch.inf),
        size.flatten(1, 2).gather(1, likeliest[:, None])[:, 0],
        likeliest // len(regression.whitening),
    )


def _imputed(regression: _Regression, is_outlier: Bool[Tensor, "histories periods"]) -> ByPeriod:
    """The target with each outlier at its own conditional mean under the likeliest kernel: δ = M_oo⁻¹·(My)_o."""
    likeliest = regression.log_evidence.nan_to_num(-torch.inf).flatten(1).argmax(dim=1)
    scale, kernel = likeliest // len(regression.whitening), likeliest % len(regression.whitening)
    rows = regression.rows[torch.arange(len(is_outlier), device=is_outlier.device), scale, kernel] * is_outlier[:, None]
    whitening = regression.whitening[kernel] * regression.used[..., None] * is_outlier[:, None]
    # An ordinary period has a 1 on the diagonal and no pull, so its δ is zero.
    precision = whitening.mT @ whitening - rows[:, :-1].mT @ rows[:, :-1] + (~is_outlier + 1 / _SIZE).diag_embed()
    return regression.target_less(torch.linalg.solve(precision, rows[:, -1]), scale)
