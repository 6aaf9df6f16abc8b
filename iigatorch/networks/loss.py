"""The loss of a whole population in one call."""

from collections.abc import Callable
from typing import Literal

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.core.errors import InputError
from iigatorch.core.kernels import kernel_for
from iigatorch.networks.base import Network
from iigatorch.networks.criteria import MSE, Criterion
from iigatorch.networks.mlp import MLP
from iigatorch.networks.module import ModuleNetwork
from iigatorch.networks.rows import Rows

Kernel = Literal["auto", "fused", "torch", "compiled"]
Route = Literal["fused", "torch", "compiled"]

_MOST_GRAPHS = 100_000


def choose_route(kernel: Kernel, network: Network, device: torch.device, criterion: Criterion = MSE) -> Route:
    if kernel in ("torch", "compiled"):
        return kernel
    network, _ = _fused_form(network)
    may_fuse = isinstance(network, MLP) and criterion == MSE
    fused = kernel_for("loss", device) if may_fuse else None
    if fused and fused.serves(network):
        return "fused"
    # A kernel that has failed gave its own warning.
    if kernel == "fused" and (fused or not may_fuse):
        raise InputError(
            "kernel=fused needs an MLP and loss=mse, and on a GPU at most two hidden layers. Use kernel=auto."
        )
    return "torch"


def totals(
    network: Network, criterion: Criterion, rows: Rows, weights: Float[Tensor, "runs population weights"]
) -> Float[Tensor, "runs population"]:
    """In plain torch: the reference for the other routes."""
    return criterion.total(network.forward(weights, rows.inputs), rows)


def blockwise(
    kernel: Callable[..., Tensor],
    network: Network,
    criterion: Criterion,
    rows: Rows,
    weights: Float[Tensor, "runs population weights"],
) -> Float[Tensor, "runs population"]:
    """`totals`, or a compiled form of it, in blocks of rows, or where those do not add up in blocks of candidates."""
    runs, population, _ = weights.shape
    if not criterion.adds_over_rows:
        parts = spans(population, runs * len(rows) * network.widest, device=weights.device)
        return torch.cat([kernel(network, criterion, rows, weights[:, part]) for part in parts], dim=1)
    blocks = rows.blocks(runs * population * network.widest)
    sums = kernel(network, criterion, next(blocks), weights)
    for block in blocks:
        sums = sums.double() + kernel(network, criterion, block, weights)
    return sums.to(weights.dtype)


def _fused_form(network: Network) -> tuple[Network, Int[Tensor, " weights"] | None]:
    """A module that is just an MLP gets the MLP's kernels, with its weights in that order."""
    return (isinstance(network, ModuleNetwork) and network.as_mlp()) or (network, None)


def _compiled() -> Callable[..., Tensor]:
    from torch._dynamo import config
    from torch._dynamo.exc import TorchDynamoException

    compiled = torch.compile(totals, fullgraph=True)
    # Each network needs its own graphs, and after eight for one function torch would refuse. The names vary by version.
    names = ("recompile_limit", "accumulated_recompile_limit", "cache_size_limit", "accumulated_cache_size_limit")
    limits = {name: _MOST_GRAPHS for name in names if hasattr(config, name)}

    def call(*arguments: object) -> Tensor:
        try:
            with config.patch(limits):
                return compiled(*arguments)  # type: ignore[arg-type]
        except TorchDynamoException as error:
            cause = str(error).strip().splitlines()[0]
            raise InputError(
                f"torch.compile failed: {cause}. On a CPU it needs a C++ compiler. Use kernel=auto."
            ) from error

    return call


def population_loss(
    network: Network,
    rows: Rows,
    route: Route,
    mask: Float[Tensor, "runs weights"] | None = None,
    criterion: Criterion = MSE,
) -> Callable[..., Tensor]:
    """What a search minimises, for each antibody, in float32. The weights are first multiplied by `mask`."""
    rows = rows.to(torch.float32)
    divisor = criterion.search_divisor(rows)
    if route == "fused":
        fused = kernel_for("loss", divisor.device)
        assert fused, "choose_route says where there is one"
        mlp, order = _fused_form(network)
        prepared = fused.prepared(mlp, rows, divisor, mask)
        if order is None:
            return prepared
        order = order.to(divisor.device)
        return lambda weights: prepared(weights.index_select(2, order))
    kernel = _compiled() if route == "compiled" else totals

    def loss(genes: Tensor) -> Tensor:
        weights = network.completed(genes if mask is None else genes * mask[:, None], rows, criterion)
        return blockwise(kernel, network, criterion, rows, weights) / divisor[:, None]

    return loss
