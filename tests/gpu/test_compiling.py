"""NVRTC and the launcher's arguments. None of this needs a GPU."""

import ctypes
import re
from pathlib import Path

import pytest
import torch
from host_card import HostCard, needs_compiler

from iigatorch.core.cuda import compiler
from iigatorch.core.cuda.card import Launch
from iigatorch.core.cuda.source import assembled, struct_in
from iigatorch.core.devices import CPU
from iigatorch.core.errors import KernelError
from iigatorch.networks.cuda.loss import Shape
from iigatorch.networks.mlp import MLP
from iigatorch.search.cuda import genetic
from iigatorch.search.cuda.block import Build

pytest.importorskip("cuda.bindings")

FEW_ROWS, MANY_ROWS = (Shape(MLP(8, (10,)), has_mask=False, has_few_rows=is_few) for is_few in (True, False))
AT_THE_DEFAULT_SHAPE = [
    *(("networks/cuda/loss.cu", shape.constants) for shape in (FEW_ROWS, MANY_ROWS)),
    *(
        (f"search/cuda/{name}.cu", Build(shape, 100, shape.has_few_rows).constants)
        for name in ("genetic", "swarm")
        for shape in (FEW_ROWS, MANY_ROWS)
    ),
    ("forecasting/models/dynamic/kalman.cu", {}),
]
TINY = 'extern "C" __global__ void fill(int* value) { *value = 1; }'


def report(path, constants, architecture):
    # NVRTC's own cache would answer without a report.
    options = ["--ptxas-options=-v", *(["--no-cache"] if compiler.nvrtc_version() >= (12, 9) else [])]
    return compiler.compiled(assembled(path, constants | {"WARP": 32}), architecture, *options)[1]


@pytest.mark.parametrize("architecture", ["sm_75", "sm_86", "sm_90", "sm_120"])
def test_every_kernel_compiles_without_warnings_or_spills(architecture):
    for path, constants in AT_THE_DEFAULT_SHAPE:
        said = report(path, constants, architecture)
        assert "warning" not in said
        assert set(re.findall(r"(\d+) bytes (?:stack frame|spill)", said)) == {"0"}, said


def test_wide_networks_and_the_largest_population_compile():
    wide = Shape(MLP(300, (200, 150), 4, linear=True), has_mask=True, has_few_rows=False)
    assert "registers" in report("networks/cuda/loss.cu", wide.constants, "sm_75")
    largest = Build(FEW_ROWS, genetic._LARGEST_POPULATION, scores_itself=False)
    assert "registers" in report("search/cuda/genetic.cu", largest.constants, "sm_75")


def test_an_unknown_card_gets_the_compilers_reason():
    with pytest.raises(KernelError, match=r"sm_20.*gpu-architecture"):
        compiler.compiled(TINY, "sm_20")


def test_the_cache_follows_source_and_card_and_survives_damage(monkeypatch):
    monkeypatch.setenv("TORCH_HOME", "home")
    calls, compiled = [], compiler.compiled
    monkeypatch.setattr(compiler, "compiled", lambda *arguments: calls.append(arguments) or compiled(*arguments))
    first = compiler.machine_code(TINY, "sm_75")
    assert (compiler.machine_code(TINY, "sm_75"), len(calls)) == (first, 1)
    (path,) = Path("home").rglob("*.cubin")
    path.write_bytes(path.read_bytes()[:-9])
    assert (compiler.machine_code(TINY, "sm_75"), len(calls)) == (first, 2)
    assert first not in (compiler.machine_code(TINY, "sm_86"), compiler.machine_code(TINY.replace("1", "2"), "sm_75"))
    monkeypatch.setenv("TORCH_HOME", str(path))
    assert compiler.machine_code(TINY, "sm_75") == first


@pytest.mark.parametrize(
    "wrong",
    [
        {"losses": torch.zeros(2, dtype=torch.float64)},
        {"places": torch.zeros(2, dtype=torch.int64)},
        {"losses": torch.zeros(4)[::2]},
        {"losses": torch.zeros(2, device="meta")},
        {"losses": 5},
        {"parts": torch.zeros(2)},
        {"parts": None},
        {"parts": 1.5},
        {"parts": 2**31},
        {"colour": 1},
    ],
    ids=str,
)
def test_a_struct_takes_only_what_its_source_declares(wrong):
    offer = struct_in("networks/cuda/network.cuh", "Offer")
    right = {"candidates": torch.zeros(2), "places": None, "counts": None, "losses": torch.zeros(2)}
    right |= {"population": 1, "parts": 1}
    assert offer(CPU, **right).losses == right["losses"].data_ptr()
    with pytest.raises(TypeError):
        offer(CPU, **right | wrong)


@needs_compiler
@pytest.mark.parametrize(("count", "message"), [(2, "number of arguments"), (3, "wrong size")])
def test_the_stand_in_refuses_arguments_that_a_kernel_does_not_take(count, message):
    card = HostCard()
    kernel = card.kernel("networks/cuda/loss.cu", "score", FEW_ROWS.constants)
    with pytest.raises(pytest.fail.Exception, match=message):
        card.run([Launch(kernel, 1, 1, (ctypes.c_int(0),) * count)])
