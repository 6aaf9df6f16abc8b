"""The real `Card`, NVRTC and cuda-bindings, down to a stand-in for the driver."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from host_card import needs_compiler

PROGRAM = """
from types import SimpleNamespace
import torch
from cuda import bindings
from iigatorch.core.cuda.card import Card
from iigatorch.core.errors import KernelError
from iigatorch.networks.cuda.loss import CudaLoss, Shape
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows

torch.version.cuda = bindings.__version__
torch.cuda.get_device_properties = lambda device: SimpleNamespace(major=8, minor=6, multi_processor_count=28)
torch.cuda.current_stream = lambda device: SimpleNamespace(cuda_stream=2**40)
card = Card(torch.device("cuda", 1))
card.device = torch.device("cpu")
shape = Shape(MLP(2, (3,)), has_mask=False, has_few_rows=True)
kernel = card.kernel("networks/cuda/loss.cu", "score", shape.constants)
rows = Rows(torch.ones(1, 70, 2), torch.ones(1, 70, 1), torch.ones(1, 70))
CudaLoss(card, kernel, shape, rows, torch.ones(1), None, 0.5)(torch.ones(5, 7, 13))
try:
    card.kernel("networks/cuda/loss.cu", "another", shape.constants)
except KernelError as error:
    print(error)
"""


@needs_compiler
def test_a_launch_reaches_the_driver_with_its_context_stream_sizes_and_arguments():
    pytest.importorskip("cuda.bindings")
    source = Path(__file__).with_name("driver.c")
    subprocess.run(["gcc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", source, "-o", "libcuda.so.1"], check=True)
    environment = os.environ | {"LD_LIBRARY_PATH": str(Path.cwd()), "TORCH_HOME": "home"}
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, env=environment)
    assert done.stdout.splitlines() == [
        f"context 101, stream {2**40}, kernel 3, 30x1x1 blocks of 128x1x1, 0 shared, 0 extra: "
        "3 passes, steepness 0.5, population 7, 3 parts, from block 0",
        "CUDA_ERROR_NOT_FOUND",
    ], done.stderr
