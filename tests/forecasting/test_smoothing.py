"""Weighted running means, against pandas."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from iigatorch.forecasting.data.smoothing import reference_means, running_means


@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 30))
def test_both_routes_are_the_weighted_means_that_pandas_gives(seed, season, periods):
    random = np.random.default_rng(seed)
    weights = random.random((3, periods)) * (random.random((3, periods)) < 0.7)
    values = np.where(weights[..., None] > 0, random.normal(size=(3, periods, 2)), np.nan)
    half_lives = random.uniform(0.3, 20, 3)
    expected = np.empty_like(values)
    for row, slot in np.ndindex(3, season):
        own = np.s_[row, slot::season]
        terms = pd.DataFrame(np.column_stack([np.nan_to_num(values[own]) * weights[own][:, None], weights[own]]))
        means = terms.ewm(halflife=half_lives[row]).mean()
        expected[own] = means[[0, 1]].div(means[2], axis=0)
    np.testing.assert_allclose(running_means(values, weights, half_lives, season), expected)
    np.testing.assert_allclose(reference_means(values, weights, 0.5 ** (1 / half_lives), season), expected)
