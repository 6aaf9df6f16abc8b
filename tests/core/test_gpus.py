"""Why a GPU is not used."""

import warnings
from types import SimpleNamespace

import pytest
import torch
from fake_cuda import H100
from support import cli

from iigatorch import InputError, minimize
from iigatorch.core import gpus, memory
from iigatorch.core.devices import CPU, Work, choose_device, quickest

LARGE = Work(launches=1, multiplications=10**15, bytes=2**30)


@pytest.fixture
def cards(monkeypatch):
    """A function that makes torch see cards. Each is True, or the error of its first launch."""
    ones = torch.ones

    def install(*found, properties=H100):
        def launch(*shape, device, **options):
            if torch.device(device).type == "cuda" and found[device.index] is not True:
                raise RuntimeError(found[device.index])
            return ones(*shape, **options)

        monkeypatch.setattr(torch, "ones", launch)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(found))
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(found))
        monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)

    monkeypatch.setattr(memory, "free_bytes", lambda device: 8 * 2**30)
    monkeypatch.setattr(gpus.shutil, "which", lambda name: name)
    return install


TOO_OLD = "CUDA error: no kernel image is available for execution on the device\nFor debugging..."


def test_auto_never_takes_a_card_that_torch_cannot_use(cards, said):
    cards(TOO_OLD)
    assert quickest(LARGE) == CPU
    assert "no kernel image" in said()
    assert minimize(lambda x: x.sum(dim=2), 2, generations=1).best.is_cpu
    with pytest.raises(InputError, match=r"device=cuda cannot be used.*no kernel image.*pytorch.org"):
        choose_device("cuda")


def test_auto_takes_the_first_card_that_works_if_it_has_room(cards):
    cards(TOO_OLD, True)
    assert quickest(LARGE) == choose_device("cuda:1") == torch.device("cuda", 1)
    assert quickest(LARGE._replace(bytes=2**33)) == CPU


def test_a_small_card_is_given_a_search_but_not_float64_that_many_cores_do_sooner(cards, monkeypatch):
    monkeypatch.setattr("iigatorch.core.devices.thread_count", lambda: 8)
    cards(True, properties=SimpleNamespace(major=8, minor=6, multi_processor_count=28))
    assert [quickest(LARGE._replace(is_double=is_double)).type for is_double in (False, True)] == ["cuda", "cpu"]
    cards(True)
    assert quickest(LARGE._replace(is_double=True)).type == "cuda"


def test_the_runs_that_are_said_to_fit_do(cards):
    cards(True)
    gpu, each = torch.device("cuda"), 123_456_789
    with pytest.raises(InputError, match=r"cuda has room for 5.6 GB. Use at most 48 runs"):
        memory.require_memory(49 * each, gpu, 49)
    memory.require_memory(48 * each, gpu, 48)


@pytest.mark.parametrize(
    ("platform", "is_built", "reason"),
    [
        ("win32", False, "built without CUDA, as pip's usual torch for Windows is. Install a CUDA build"),
        ("linux", False, "built without CUDA. Install"),
        ("darwin", False, "A Mac has no CUDA"),
        ("linux", True, "nvidia-smi"),
    ],
)
def test_without_a_gpu_every_way_of_asking_says_why(cards, monkeypatch, said, platform, is_built, reason):
    cards()
    monkeypatch.setattr(gpus, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: is_built)
    assert quickest(LARGE) == CPU
    assert reason in said()
    assert reason in cli("devices").out
    assert cli("train", "device=cuda").fails_with(reason)


def test_an_old_driver_is_named(monkeypatch):
    def is_available():
        warnings.warn(
            "CUDA initialization: The NVIDIA driver is too old. (Triggered internally at x.cpp)", stacklevel=1
        )

    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    assert gpus.why_no_gpu() == "CUDA initialization: The NVIDIA driver is too old."


def test_the_devices_command_takes_no_settings():
    assert cli("devices", "device=cuda").fails_with("takes no settings")
