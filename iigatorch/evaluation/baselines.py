"""Simple methods that a network must beat to be worth its cost."""

import numpy as np
from jaxtyping import Bool, Float


def linear(
    inputs: Float[np.ndarray, "rows inputs"], target: Float[np.ndarray, " rows"], known: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """Least squares with an intercept on the known rows; the shortest solution where there are many."""
    # With a row for each input, the means run along memory, which is several times as fast.
    seen = np.ascontiguousarray(inputs[known].T, dtype=float)
    centre, mean = seen.mean(axis=1), target[known].mean()
    seen -= centre[:, None]
    deviation = np.where((deviation := seen.std(axis=1)) > 0, deviation, 1)
    slopes = np.linalg.lstsq(seen.T / deviation, target[known] - mean, rcond=1e-10)[0]
    return mean + (inputs - centre) @ (slopes / deviation)


def logistic(
    inputs: Float[np.ndarray, "rows inputs"],
    actual: Float[np.ndarray, "rows classes"],
    known: Bool[np.ndarray, " rows"],
) -> Float[np.ndarray, "rows classes"]:
    """scikit-learn's logistic regression with its usual penalty, on standardised inputs."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import StandardScaler

    standard = StandardScaler().fit(inputs[known]).transform(inputs)
    model = LogisticRegression(max_iter=2000).fit(standard[known], actual[known].argmax(axis=1))
    probabilities = np.zeros(actual.shape)
    probabilities[:, model.classes_] = model.predict_proba(standard)
    return probabilities


def last_value(target: Float[np.ndarray, " rows"], known: Bool[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """For rows in time order, the latest known value before each; the first known one where there is none."""
    latest = np.maximum.accumulate(np.where(known, np.arange(len(target)), known.argmax()))
    return target[np.concatenate([latest[:1], latest[:-1]])]


def gm11_parameters(series: Float[np.ndarray, " rows"]) -> tuple[float, float]:
    """a and b of GM(1,1): x(k) + a·z(k) = b, with z the mean of two neighbouring accumulated values."""
    accumulated = series.cumsum()
    background = (accumulated[1:] + accumulated[:-1]) / 2
    slope, b = np.polyfit(background, series[1:], 1)
    return -float(slope), float(b)


def gm11(target: Float[np.ndarray, " rows"], known: Bool[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """GM(1,1) for rows in time order. Accumulation needs every period, so gaps between known rows are interpolated."""
    places = np.flatnonzero(known)
    series = np.interp(np.arange(places[0], places[-1] + 1), places, target[known])
    a, b = gm11_parameters(series)
    t = np.arange(len(target)) - places[0]
    # The difference of the accumulated response (x₀ − b/a)·e^(−a·t) + b/a, in a form that allows a = 0.
    growth = np.expm1(a) / a if a else 1.0
    return np.where(t == 0, series[0], (b - a * series[0]) * growth * np.exp(-a * t))
