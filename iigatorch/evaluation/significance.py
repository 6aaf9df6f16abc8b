"""Rank-based tests between methods."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from jaxtyping import Float


def holm(p_values: Float[np.ndarray, " tests"]) -> Float[np.ndarray, " tests"]:
    """Holm's step-down adjustment, which holds the chance of any false finding."""
    order = np.argsort(p_values)
    adjusted = np.empty_like(p_values)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted


def against_the_best(samples: Sequence[Float[np.ndarray, " _"]]) -> Float[np.ndarray, " samples"]:
    """For each sample, the p-value of its being higher than the one with the lowest mean, by Mann-Whitney U.

    The best was picked by looking, so any ordered pair could have been tested. Bonferroni's correction counts them all.
    """
    from scipy.stats import mannwhitneyu

    best = min(samples, key=np.mean)
    pairs = len(samples) * (len(samples) - 1)
    found = [1.0 if own is best else mannwhitneyu(own, best, alternative="greater").pvalue * pairs for own in samples]
    return np.minimum(np.nan_to_num(found, nan=1.0), 1.0)


def pairwise_tests(samples: Mapping[str, np.ndarray], reference: str | None = None) -> pd.DataFrame:
    """Two-sided tests of every pair, or of `reference` against each other method, with Holm's correction.

    Runs of different algorithms share a seed but no luck, so they are independent samples: Mann-Whitney U.
    A method with one value has no randomness, and the other's runs are tested against it: Wilcoxon.
    """
    from scipy.stats import mannwhitneyu, wilcoxon

    rows = []
    for first, second in combinations(sorted(samples, key=lambda name: name != reference), 2):
        a, b = (np.nan_to_num(samples[name], nan=np.inf, posinf=np.inf) for name in (first, second))
        if reference not in (None, first) or len(a) == len(b) == 1:
            continue
        if min(len(a), len(b)) > 1:
            test, p = "Mann-Whitney U", mannwhitneyu(a, b).pvalue
        else:
            test, p = "Wilcoxon", wilcoxon(a - b).pvalue if (a != b).any() else 1.0
        chance_lower = (np.mean(a[:, None] < b) + np.mean(a[:, None] <= b)) / 2
        rows.append((first, second, test, float(chance_lower), float(np.nan_to_num(p, nan=1.0))))
    table = pd.DataFrame(rows, columns=["first", "second", "test", "chance_first_is_lower", "p"])
    return table.assign(p_holm=holm(table["p"].to_numpy(float)))
