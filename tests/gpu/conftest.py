"""Each kernel's tests run on the CPU's stand-ins for a card, and on a real one where there is one."""

import pytest
import torch
from host_card import HostCard, needs_compiler

CARDS = {
    "one thread": HostCard(),
    "three warps": HostCard(warp=4, warps=3),
    "whole warps": HostCard(warp=32, warps=2),
    "thread sanitizer": HostCard(warp=2, warps=3, sanitizer="thread"),
    "address sanitizer": HostCard(warp=2, warps=2, sanitizer="address"),
}


def pytest_generate_tests(metafunc):
    """`@pytest.mark.cards` names the stand-ins of a test that takes `device`."""
    if "device" in metafunc.fixturenames:
        names = metafunc.definition.get_closest_marker("cards").args
        cards = [pytest.param(name, marks=needs_compiler) for name in names]
        metafunc.parametrize("device", [*cards, pytest.param("gpu", marks=pytest.mark.gpu)], indirect=True)


@pytest.fixture
def device(request, monkeypatch):
    if request.param == "gpu":
        return torch.device("cuda", 0)
    CARDS[request.param].take_over(monkeypatch)
    return torch.device("cpu")
