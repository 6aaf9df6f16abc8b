"""The CUDA Kalman filter against its definition in torch."""

import pytest
import torch
from twins import kalman_problem

from iigatorch.core.devices import CPU, moved
from iigatorch.forecasting.models.dynamic import cuda
from iigatorch.forecasting.models.dynamic.kalman import kalman_filter, reference_filter


@pytest.mark.cards("one thread", "three warps", "thread sanitizer", "address sanitizer")
def test_the_filter_is_the_reference(device):
    for seed, (states, tail) in enumerate([(2, 3.0), (7, 6.0), (35, 1e6)]):
        arguments = kalman_problem(seed, 3, 2, 12, states, tail)
        found = moved(kalman_filter(*moved(arguments, device)), CPU)
        torch.testing.assert_close(found, reference_filter(*arguments), rtol=1e-8, atol=1e-9)


@pytest.mark.cards("one thread")
def test_it_goes_on_from_an_earlier_call_and_across_launches(device, monkeypatch):
    monkeypatch.setattr(cuda, "MOST_PER_LAUNCH", 2 * 10**6)
    whole = kalman_problem(0, 3, 2, 25, 12, 6.0)
    observations, system = moved(whole, device)
    middle = torch.full_like(observations.start, 10)
    before = kalman_filter(observations._replace(end=middle), system)
    found = kalman_filter(observations._replace(start=middle), system, before)
    torch.testing.assert_close(moved(found, CPU), reference_filter(*whole), rtol=1e-8, atol=1e-9)
