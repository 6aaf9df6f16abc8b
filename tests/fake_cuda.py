"""A pretend GPU: CPU tensors that are marked as being on it, and held to CUDA's rules."""

from types import SimpleNamespace

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

CUDA = torch.device("cuda", 0)
H100 = SimpleNamespace(major=9, minor=0, multi_processor_count=132)
# These take CPU tensors beside a GPU's.
MIXING = {"copy_", "type_as", "expand_as", "view_as", "_has_compatible_shallow_copy_type"}
# These give a GPU's float sums in no fixed order.
UNORDERED = {"cumsum", "cumsum_", "scatter_add", "scatter_add_", "index_add", "index_add_", "bincount"}


def on_gpu(tensor):
    return getattr(tensor, "is_marked", False)


class FakeCuda(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls, self.unordered = 0, set()

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = function.__name__, dict(options or {})
        if name == "__get__":
            name = function.__self__.__name__
            answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            if name in answers and on_gpu(arguments[0]):
                return answers[name]
        tensors = list(_tensors_in((*arguments, *options.values())))
        is_marked = any(map(on_gpu, tensors))
        if name in ("to", "cpu", "cuda"):
            return _moved(name, *arguments, **options)
        if is_marked:
            self.calls += 1
            self._check(name, tensors)
        if options.get("device") is not None:
            is_marked, options["device"] = _placed(options["device"])
        elif name in ("tensor", "copy_", "__setitem__"):
            is_marked = name == "copy_" and on_gpu(arguments[0])
        result = function(*arguments, **options)
        for leaf in result if isinstance(result, tuple | list) else [result]:
            if is_marked and isinstance(leaf, Tensor) and not any(leaf is given for given in tensors):
                leaf.is_marked = True
        return result

    def _check(self, name, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() to copy it first.")
        if name in UNORDERED and tensors[0].is_floating_point():
            self.unordered.add(name)
        # A GPU's tensor may be indexed by a CPU's, and assigned one. A scalar may join any sum.
        is_indexing = name in ("__getitem__", "__setitem__") and on_gpu(tensors[0])
        is_free = is_indexing or name in MIXING
        is_changed_on_cpu = name.endswith("_") and not name.endswith("__") and not on_gpu(tensors[0])
        if not is_free and (is_changed_on_cpu or any(not on_gpu(tensor) and tensor.dim() for tensor in tensors)):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}: cuda:0 and cpu!")


def _tensors_in(items):
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, (tuple, list)):
            yield from _tensors_in(item)


def _placed(device):
    is_cuda = torch.device(device).type == "cuda"
    return is_cuda, "cpu" if is_cuda else device


def _moved(name, tensor, *arguments, **options):
    is_marked, dtype = {"cpu": False, "cuda": True, "to": on_gpu(tensor)}[name], tensor.dtype
    for given in (*arguments, options.get("device"), options.get("dtype")):
        if isinstance(given, Tensor):
            is_marked, dtype = on_gpu(given), given.dtype
        elif isinstance(given, torch.dtype):
            dtype = given
        elif isinstance(given, str | torch.device):
            is_marked = _placed(given)[0]
    moved = tensor.to(dtype, copy=is_marked != on_gpu(tensor))
    moved.is_marked = is_marked
    return moved
