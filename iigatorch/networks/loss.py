"""The loss of a whole population in one call."""

from collections.abc import Callable
from typing import Literal

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.errors import InputError
from iigatorch.core.kernels import kernel_for
from iigatorch.networks.base import Network
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows

Kernel = Literal["auto", "fused", "torch", "compiled"]
Route = Literal["fused", "torch", "compiled"]

_MOST_GRAPHS = 100_000


def choose_route(kernel: Kernel, network: Network, device: torch.device) -> Route:
    if kernel in ("torch", "compiled"):
        return kernel
    fused = kernel_for("loss", device) if isinstance(network, MLP) else None
    if fused and fused.serves(network):
        return "fused"
    # A kernel that has failed gave its own warning.
    if kernel == "fused" and (fused or not isinstance(network, MLP)):
        raise InputError(
            "kernel=fused needs an MLP: on a CPU with one hidden layer of tanh or sigmoid units, "
            "and on a GPU with one or two hidden layers. Use kernel=auto."
        )
    return "torch"


def squared_errors(
    network: Network,
    weights: Float[Tensor, "runs population weights"],
    inputs: Float[Tensor, "#runs rows inputs"],
    targets: Float[Tensor, "#runs rows outputs"],
    row_weight: Float[Tensor, "#runs rows"],
) -> Float[Tensor, "runs population"]:
    """Σ weight·error² in plain torch: the reference for the other routes."""
    errors = network.forward(weights, inputs) - targets[:, None]
    return (errors.square() * row_weight[:, None, :, None]).sum(dim=(2, 3))


def blockwise(
    kernel: Callable[..., Tensor],
    network: Network,
    rows: Rows,
    weights: Float[Tensor, "runs population weights"],
) -> Float[Tensor, "runs population"]:
    """Sums `squared_errors`, or a compiled form of it, over blocks of rows."""
    blocks = rows.blocks(weights.shape[0] * weights.shape[1] * network.widest)
    first = next(blocks)
    sums = kernel(network, weights, first.inputs, first.targets, first.weight)
    for block in blocks:
        sums = sums.double() + kernel(network, weights, block.inputs, block.targets, block.weight)
    return sums.to(weights.dtype)


def _compiled() -> Callable[..., Tensor]:
    from torch._dynamo import config
    from torch._dynamo.exc import TorchDynamoException

    compiled = torch.compile(squared_errors, fullgraph=True)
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
    network: Network, rows: Rows, route: Route, mask: Float[Tensor, "runs weights"] | None = None
) -> Callable[..., Tensor]:
    """E = Σ(target − output)² / (2·rows) for each antibody (Chen and Cao, eq. 1), in float32.

    The weights are first multiplied by `mask`.
    """
    rows = rows.to(torch.float32)
    divisor = 2 * rows.total_weight
    if route == "fused":
        fused = kernel_for("loss", divisor.device)
        assert fused, "choose_route says where there is one"
        return fused.prepared(network, rows, divisor, mask)
    kernel = _compiled() if route == "compiled" else squared_errors

    def loss(weights: Tensor) -> Tensor:
        return blockwise(kernel, network, rows, weights if mask is None else weights * mask[:, None]) / divisor[:, None]

    return loss
