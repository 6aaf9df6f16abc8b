"""The marginal likelihood of a linear model with a Gaussian-process residual, for every candidate kernel.

    y = X·b + r,    r ~ N(0, σ²·K),    b ~ N(0, σ²·Λ⁻¹)

Let W be K's whitening matrix, and ỹ = W·y and X̃ = W·X the n innovations after the first, which only fixes the level.
With b integrated out and σ² at its likeliest value S/n, and up to a constant that depends on n alone,

    log p(y) = Σₜ log Wₜₜ − ½·log(|X̃ᵀX̃ + Λ| / |Λ|) − (n/2)·log S
           S = ỹᵀỹ − ỹᵀX̃·(X̃ᵀX̃ + Λ)⁻¹·X̃ᵀỹ

(Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006, section 2.7.) Λ is diagonal: a precision
times the mean square of each column of X̃, so that the prior does not depend on a driver's units.

An unknown period is an unknown amount added to any value. With D the columns of W for those periods, integrating them
out projects ỹ and X̃ away from D, takes ½·log|DᵀD| from log p(y), and leaves one innovation fewer for each.
"""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.forecasting.models.network.prior import Prior

INPUT_SETS = 3
"""No drivers; the drivers; the drivers and their lags."""
# Keeps the logarithm of a column of zeros finite.
_TINY = 1e-30
# S is at least this share of ỹᵀỹ, so that an exact fit can be factored.
_LEAST_UNEXPLAINED = 1e-9


def log_evidence(
    table: Float[Tensor, "histories scales periods columns"],
    informative: Bool[Tensor, "histories periods"],
    is_gap: Bool[Tensor, "histories periods"],
    prior: Prior,
) -> Float[Tensor, "histories scales kernels input_sets"]:
    """The columns are the drivers, their lags, and last the target. Without drivers there is one input set."""
    whitening = prior.whitening(table.shape[2], table.device)
    used = (informative | is_gap).to(table.dtype)
    count = informative.sum(dim=1).to(table.dtype)[:, None, None, None]
    innovations = _innovations(table, whitening, used)
    log_volume = used @ whitening.diagonal(dim1=1, dim2=2).log().T
    for row in is_gap.any(dim=1).nonzero()[:, 0].tolist():
        # Each history has its own number of gaps, and few have any.
        basis, triangle = torch.linalg.qr(whitening[:, :, is_gap[row]] * used[row, :, None])
        own = innovations[:, row].flatten(1, 2)
        own -= own @ basis @ basis.mT
        log_volume[row] -= triangle.diagonal(dim1=1, dim2=2).abs().log().sum(dim=1)
    gram, log_volume = (innovations @ innovations.mT).permute(1, 2, 0, 3, 4), log_volume[:, None, :, None]
    drivers = table.shape[3] // 2
    if not drivers:
        return log_volume - count / 2 * (gram[..., 0] + _TINY).log()
    set_sizes = torch.arange(INPUT_SETS, device=table.device) * drivers
    by_precision = []
    for precision in prior.coefficient_precisions:
        occam, unexplained = _nested_fits(gram, precision / count)
        by_precision.append((log_volume - occam - count / 2 * unexplained.log())[..., set_sizes])
    return torch.stack(by_precision).nan_to_num(-torch.inf).logsumexp(dim=0)


def _innovations(
    table: Float[Tensor, "histories scales periods columns"],
    whitening: Float[Tensor, "kernels periods periods"],
    used: Float[Tensor, "histories periods"],
) -> Float[Tensor, "kernels histories scales columns periods"]:
    """[X̃ ỹ]ᵀ"""
    histories, scales, periods, columns = table.shape
    innovations = table.mT.reshape(-1, periods) @ whitening.mT
    return innovations.view(len(whitening), histories, scales, columns, periods).mul_(used[:, None, None])


def _nested_fits(
    gram: Float[Tensor, "histories scales kernels columns columns"], precision: Float[Tensor, "histories 1 1 1"]
) -> tuple[Float[Tensor, "histories scales kernels columns"], Float[Tensor, "histories scales kernels columns"]]:
    """½·log(|X̃ᵀX̃ + Λ| / |Λ|) and S, with the first k columns as X, for each k from 0.

    One Cholesky factor C of the penalised Gram matrix holds them all. Its leading blocks are the factors of the
    smaller fits, so the determinant is the product of the first k diagonal entries, squared. Its last row splits ỹᵀỹ
    into what each column explains in turn, so S is the sum of that row's squares from entry k on.
    """
    squares = gram.diagonal(dim1=3, dim2=4) + _TINY
    penalty = squares * precision
    penalty[..., -1] = _LEAST_UNEXPLAINED * squares[..., -1]
    factor = torch.linalg.cholesky_ex(gram + penalty.diag_embed()).L
    each_column = factor.diagonal(dim1=3, dim2=4).log() - penalty.log() / 2
    occam = torch.nn.functional.pad(each_column[..., :-1].cumsum(-1), (1, 0))
    return occam, factor[..., -1, :].square().flip(-1).cumsum(-1).flip(-1)
