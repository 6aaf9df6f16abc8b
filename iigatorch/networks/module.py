"""Any nn.Module as a network, through torch.func."""

import contextlib
import copy
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Float, Int, Shaped
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.nn.attention import SDPBackend, sdpa_kernel

from iigatorch.core.errors import InputError
from iigatorch.core.monitor import Tensors
from iigatorch.core.randomness import RandomSource
from iigatorch.networks.base import Network
from iigatorch.networks.mlp import MLP
from iigatorch.networks.survey import Survey
from iigatorch.networks.written_out import WrittenOut, needs_forms

_TRIAL_ROWS = 7
_FAILURES = (RuntimeError, ValueError, IndexError, TypeError, AssertionError)


class ModuleNetwork(Network):
    """The weights are the module's trainable parameters, flattened in order.

    It works on a copy in evaluation mode, so the user's module is never changed and each row's output depends
    on that row alone. Trials on some rows show what the module takes and gives, and whether it can be batched.
    """

    def __init__(self, module: nn.Module, rows: Shaped[Tensor, "rows ..."]) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"module must be a torch.nn.Module, not a {type(module).__name__}.")
        self._module = copy.deepcopy(module).eval()
        # A recurrent layer keeps the last weights that it was called with, so it could not be copied afterwards.
        self._uncalled = copy.deepcopy(self._module)
        self.trained = {name: value.detach() for name, value in self._module.named_parameters() if value.requires_grad}
        if not self.trained:
            raise InputError("The module has no parameter that requires a gradient, so there is nothing to train.")
        everything = {**dict(self._module.named_parameters()), **dict(self._module.named_buffers())}
        self.fixed = {name: value.detach() for name, value in everything.items() if name not in self.trained}
        self._row_shape = tuple(rows.shape[1:])
        self._takes_integers = False
        self._precision: torch.dtype | None = None
        """The only one in which the module works, if it does not work in both."""
        trial = rows[torch.arange(_TRIAL_ROWS, device=rows.device) % len(rows)].flatten(1)
        survey, weights, inputs, outputs = self._tried_alone(trial)
        self.output_shape = _shape_of_a_row(outputs)
        self._needs_forms = any(needs_forms(call.function) for call in survey.calls)
        self._widest = max([*self.topology, *(call.numbers // _TRIAL_ROWS for call in survey.calls)])
        self._mlp = survey.as_mlp(inputs, outputs, [weights[name] for name in self.trained])
        self._try_in_a_batch(trial)

    @property
    def size(self) -> int:
        return sum(value.numel() for value in self.trained.values())

    @property
    def topology(self) -> tuple[int, ...]:
        return torch.Size(self._row_shape).numel(), torch.Size(self.output_shape).numel()

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self._row_shape

    @property
    def widest(self) -> int:
        return self._widest

    def as_mlp(self) -> tuple[MLP, Int[Tensor, " weights"]] | None:
        return self._mlp

    def forward(
        self, weights: Float[Tensor, "runs population weights"], inputs: Float[Tensor, "#runs rows inputs"]
    ) -> Float[Tensor, "runs population rows outputs"]:
        by_candidate = vmap(self._outputs, in_dims=(0, None))
        with self._batchable():
            if len(inputs) > 1:
                return vmap(by_candidate)(weights, inputs)
            return by_candidate(weights.flatten(0, 1), inputs[0]).unflatten(0, weights.shape[:2])

    def bounds(self) -> tuple[list[float], list[float]]:
        upper = self.own_weights().abs().clamp(min=1)
        return (-upper).tolist(), upper.tolist()

    def initial(self, random: RandomSource, runs: int, count: int) -> Float[Tensor, "runs count weights"]:
        """The module's own weights, each scattered as widely as the tensor that it is in."""
        spread = [value.square().mean().sqrt().clamp(min=0.1).expand(value.numel()) for value in self.trained.values()]
        noise = random.symmetric(runs, count, self.size) * torch.cat(spread).to(random.device, torch.float32)
        noise[0, :1] = 0
        upper = torch.tensor(self.bounds()[1], device=random.device, dtype=torch.float32)
        return (self.own_weights().to(random.device, torch.float32) + noise).clamp(-upper, upper)

    def own_weights(self) -> Float[Tensor, " weights"]:
        return torch.cat([value.flatten() for value in self.trained.values()])

    def groups(self) -> list[int]:
        return [index for index, value in enumerate(self.trained.values()) for _ in range(value.numel())]

    def to_module(self, weights: Float[Tensor, " weights"]) -> nn.Module:
        module = copy.deepcopy(self._uncalled)
        with torch.no_grad():
            for name, value in self._unflatten(weights).items():
                module.get_parameter(name).copy_(value)
        return module

    def _unflatten(self, flat: Float[Tensor, " weights"]) -> Tensors:
        pieces = flat.split([value.numel() for value in self.trained.values()])
        return {
            name: piece.view(value.shape) for (name, value), piece in zip(self.trained.items(), pieces, strict=True)
        }

    def _outputs(self, flat: Float[Tensor, " weights"], inputs: Float[Tensor, "rows inputs"]) -> Tensor:
        outputs = functional_call(self._module, *self._arguments(flat, inputs))
        return outputs.reshape(len(inputs), -1).to(flat.dtype)

    def _arguments(
        self, flat: Float[Tensor, " weights"], inputs: Float[Tensor, "rows inputs"]
    ) -> tuple[Tensors, Tensor]:
        precision = self._precision or flat.dtype
        self.fixed = {name: value.to(flat.device) for name, value in self.fixed.items()}
        fixed = {
            name: value.to(precision) if value.is_floating_point() else value for name, value in self.fixed.items()
        }
        # Rows are float32 in a search, which holds whole numbers exactly up to 16 million.
        inputs = inputs.to(torch.long if self._takes_integers else precision)
        return self._unflatten(flat.to(precision)) | fixed, inputs.unflatten(1, self._row_shape)

    @contextlib.contextmanager
    def _batchable(self) -> Iterator[None]:
        with contextlib.ExitStack() as modes:
            if self._needs_forms:
                modes.enter_context(WrittenOut())
                # Or a recurrent layer would pack its weights for cuDNN, which batched ones do not allow.
                modes.enter_context(torch.backends.cudnn.flags(enabled=False))
                modes.enter_context(sdpa_kernel(SDPBackend.MATH))
            yield

    @torch.no_grad()
    def _tried_alone(self, trial: Shaped[Tensor, "rows inputs"]) -> tuple[Survey, Tensors, Tensor, Any]:
        """One call: what it did, its weights, its inputs and its outputs.

        It also settles the types. Whole numbers are given as real ones, unless the module refuses those.
        """
        errors = []
        for self._takes_integers in (False,) if trial.is_floating_point() else (False, True):
            found = {}
            for precision in (torch.float32, torch.float64):
                weights, inputs = self._arguments(self.own_weights().to(trial.device, precision), trial)
                try:
                    # Torch's remarks on its own kernels do not concern the batched forms.
                    with warnings.catch_warnings(action="ignore"), Survey() as survey:
                        found[precision] = survey, weights, inputs, functional_call(self._module, weights, inputs)
                except _FAILURES as error:
                    errors.append(error)
            if found:
                self._precision = next(iter(found)) if len(found) == 1 else None
                return next(iter(found.values()))
        raise InputError(
            f"The module must take inputs of shape [rows, {', '.join(map(str, self._row_shape))}]. "
            f"Trying that gave: {str(errors[-2]).splitlines()[0]}"
        ) from errors[-2]

    @torch.no_grad()
    def _try_in_a_batch(self, trial: Shaped[Tensor, "rows inputs"]) -> None:
        weights = self.own_weights().to(trial.device, torch.float32).expand(3, 2, -1)
        with _layers_under_way(self._module) as layers:
            try:
                self.forward(weights, trial.float()[None])
            except _FAILURES as error:
                raise InputError(
                    f"{layers[-1] if layers else 'The module'} cannot be batched with torch.vmap. It must not branch "
                    "on values, call .item(), draw random numbers, or write into a tensor that it did not make from "
                    f"its weights. Trying it gave: {str(error).splitlines()[0]}"
                ) from error


def _shape_of_a_row(outputs: Any) -> tuple[int, ...]:
    if not isinstance(outputs, Tensor):
        raise InputError(
            f"The module must return one tensor, not a {type(outputs).__name__}. "
            "Wrap a recurrent layer in a module that takes its last output."
        )
    if outputs.shape[:1] == (_TRIAL_ROWS,):
        return tuple(outputs.shape[1:])
    if outputs.numel() % _TRIAL_ROWS:
        raise InputError(
            f"The module must give outputs for each row, but for {_TRIAL_ROWS} rows they have the shape "
            f"{list(outputs.shape)}. A recurrent layer needs batch_first=True."
        )
    return (outputs.numel() // _TRIAL_ROWS,)


@contextlib.contextmanager
def _layers_under_way(module: nn.Module) -> Iterator[list[str]]:
    """Those that have been called and have not returned, outermost first."""
    layers: list[str] = []
    with contextlib.ExitStack() as hooks:
        for name, layer in module.named_modules():
            kind = type(layer).__name__
            title = f'The layer "{name}" ({kind})' if name else f"The module {kind}"
            hooks.enter_context(layer.register_forward_pre_hook(lambda *_, title=title: layers.append(title)))
            hooks.enter_context(layer.register_forward_hook(lambda *_: layers.__delitem__(-1)))
        yield layers
