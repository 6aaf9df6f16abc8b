"""A fitted forecaster with each of its models alone, for ablations that need no second fit."""

import copy
from dataclasses import replace

import numpy as np

from iigatorch import Forecaster
from iigatorch.forecasting.combine.weights import NETWORK as POOLED

TOGETHER, PER_SERIES, NETWORK = "together", "per-series model alone", "pooled network alone"


def variants(model: Forecaster) -> dict[str, Forecaster]:
    """The network alone is missing where the table is too small for it."""
    state = model.state_
    states = {TOGETHER: state, PER_SERIES: replace(state, network=None)}
    if state.network:
        weights = state.weights | {POOLED: np.ones(2)}
        states[NETWORK] = replace(state, network=replace(state.network, reach=None), weights=weights)
    found = {name: copy.copy(model) for name in states}
    for name, own in states.items():
        found[name]._state = own
    return found
