"""The sanitizers do see the faults that they are there for."""

import pytest
from host_card import HostCard, needs_compiler

from iigatorch import train


@needs_compiler
@pytest.mark.parametrize(
    ("sanitizer", "right", "wrong", "report"),
    [
        ("thread", "weigh(block, rules, step);\n    __syncthreads();", "weigh(block, rules, step);", "data race"),
        ("thread", "__syncwarp();\n            has_changed", "has_changed", "data race"),
        ("address", "if (place < (offer.places", "if (place <= (offer.places", "heap-buffer-overflow"),
    ],
)
def test_a_planted_fault_is_reported(uniform, monkeypatch, sanitizer, right, wrong, report):
    HostCard(warp=2, warps=3, sanitizer=sanitizer, change=(right, wrong)).take_over(monkeypatch)
    with pytest.raises(pytest.fail.Exception, match=report):
        train(uniform(18, 2), uniform(18), 7, finetune="none", population=13, generations=3, runs=2)
