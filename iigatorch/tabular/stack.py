"""A weighted mean of networks of several shapes, each fitted to a table as it is and in logs.

Leave-one-out errors set the weights of the mean, and the size of the predicted deviation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.features.affine import Matrix, Scaling
from iigatorch.tabular.export import Member
from iigatorch.tabular.families import Family, Moments, Predictions, TrainingRows
from iigatorch.tabular.row_model import Responses, floored
from iigatorch.tabular.wild_values import Limits

# Leave-one-out errors are noisy, so the weights are drawn towards each member's own precision: by this over √rows.
_SHRINKAGE = 16
# They are also those of the network made linear, on columns chosen by the same rows, and come out too small.
_OPTIMISM = 1.1
# For the same reasons they only tilt the groups' prior weights: by the mean squared error to this power.
_GROUP_EXPONENT = -1.5
# Beyond so many rows the errors are trusted more, in proportion: the shrinkage falls, and the exponent grows.
_TRUSTED_ROWS = 1000
# An input that was held at its limit adds up to this share of the target's deviation.
_LIMITED_DEVIATION = 0.5
# The floor's work is worth a warning from this share of the target's deviation.
_CLEAR_CUT = 0.25


@dataclass(frozen=True)
class Stack:
    families: tuple[Family, ...]
    mixture_weights: Float[np.ndarray, "targets members"]
    calibration: Float[np.ndarray, " targets"]
    never_negative: tuple[bool, ...]
    limits: Limits | None = None
    inclusion: Float[np.ndarray, "targets columns"] | None = None
    floor_adds_deviation: bool = True
    """Whether what the floor at 0 cuts off counts as doubt."""
    held_out_error: Float[np.ndarray, " targets"] | None = None
    """The leave-one-out RMSE. It is not stored here, but with the observed rows."""

    def predict(self, inputs: Matrix, with_variance: bool) -> tuple[Matrix, Matrix, Bool[np.ndarray, " rows"]]:
        """The mean and, if asked for, the deviation, both [rows, targets]; and where the floor made a clear change."""
        given, inputs = inputs, self._limited(inputs)
        members = self._moments(inputs, with_variance)
        mean, deviation = self.mixed(members)
        cut = (mean - self.mixture_weights @ members[:, 0]).T
        transforms = (own for family in self.families for own in family.transforms if own.exponent is None)
        plain = {own.target: own.target_scaling.spread[0] for own in transforms}
        used = np.ones((len(mean), inputs.shape[1])) if self.inclusion is None else self.inclusion
        spread = np.array([plain[own] for own in sorted(plain)])
        doubt = np.hypot(
            _LIMITED_DEVIATION * np.minimum((inputs != given) @ used.T, 1) * spread, cut * self.floor_adds_deviation
        )
        return mean.T, np.hypot(deviation.T * self.calibration, doubt), (cut > _CLEAR_CUT * spread).any(axis=1)

    def responses(self, inputs: Matrix) -> Responses:
        means = self._floored(self._moments(self._limited(inputs), with_variance=False)[:, 0])
        return Responses(means[..., None], self.mixture_weights.T)

    def members(self) -> list[Member]:
        rows = [
            (f.network, f.has_fixed_units, *member)
            for f in self.families
            for member in zip(f.transforms, f.weights, f.noise_variance, strict=True)
        ]
        return [
            Member(
                network, weights, transform.input_logs, transform.as_affine(),
                Scaling(transform.target_scaling.centre + transform.log_bias(noise), transform.target_scaling.spread),
                transform.exponent,
                (transform.target,), float(mixture_weights.sum()), has_fixed_units,
            )
            for (network, has_fixed_units, transform, weights, noise), mixture_weights
            in zip(rows, self.mixture_weights.T, strict=True)
            if mixture_weights.any()
        ]  # fmt: skip

    def mixed(self, members: Moments) -> tuple[np.ndarray, np.ndarray]:
        means = self._floored(members[:, 0])
        mean = self.mixture_weights @ means
        variances = members[:, 1] + np.square(means - mean[_owners(self.families)])
        return mean, np.sqrt(self.mixture_weights @ variances)

    def _limited(self, inputs: Matrix) -> Matrix:
        return inputs if self.limits is None else self.limits.apply(inputs)

    def _moments(self, inputs: Matrix, with_variance: bool) -> Moments:
        scaled = ((family, *family.scaled(inputs, with_variance)) for family in self.families)
        return np.concatenate([family.unscaled(outputs, 1 + leverage) for family, outputs, leverage in scaled])

    def _floored(self, means: Predictions) -> Predictions:
        return np.maximum(means, np.where(self.never_negative, 0, -np.inf)[_owners(self.families), None])


class Group(NamedTuple):
    """Families that see the same columns."""

    families: Sequence[Family]
    held_out: Moments
    runs: int
    prior: Float[np.ndarray, " targets"]


def stacked(groups: Sequence[Group], rows: TrainingRows, equal_weights: bool, never_negative: bool | None) -> Stack:
    families = tuple(family for group in groups for family in group.families)
    members, owners = np.concatenate([group.held_out for group in groups]), _owners(families)
    places = np.repeat(range(len(groups)), [len(group.held_out) for group in groups])
    mixture_weights = np.zeros((rows.targets.shape[1], len(owners)))
    trust = max(1, len(rows.weight) / _TRUSTED_ROWS)
    for target, values in enumerate(rows.targets.T):
        errors, squares = (members[:, 0] - values) * np.sqrt(rows.weight), np.empty(len(groups))
        for place, group in enumerate(groups):
            own = (owners == target) & (places == place)
            mixture_weights[target, own] = (
                1 / own.sum() if equal_weights else _mixture_weights(errors[own], group.runs / trust)
            )
            squares[place] = np.square(mixture_weights[target, own] @ errors[own]).mean() + 1e-300
        shares = np.array([group.prior[target] for group in groups]) * (squares / squares.min()) ** (
            trust * _GROUP_EXPONENT
        )
        mixture_weights[target] *= shares[places] / shares.sum()
    stack = Stack(families, mixture_weights, np.ones(len(mixture_weights)), floored(rows.targets, never_negative))
    mean, deviation = stack.mixed(members)
    standardised_errors = np.abs(mean - rows.targets.T) / np.maximum(deviation, 1e-300)
    calibration = _OPTIMISM * np.sqrt(np.average(np.minimum(standardised_errors, 5) ** 2, axis=1, weights=rows.weight))
    error = np.sqrt(np.average(np.square(mean - rows.targets.T), axis=1, weights=rows.weight))
    return replace(stack, calibration=calibration, held_out_error=_OPTIMISM * error)


def _mixture_weights(errors: Predictions, caution: float) -> Float[np.ndarray, " members"]:
    """Non-negative weights that sum to one, and make the mean of these errors small."""
    from scipy.optimize import nnls

    covariance = errors @ errors.T
    own = np.maximum(covariance.diagonal(), 1e-12 * covariance.diagonal().max() + 1e-300)
    factor = np.linalg.cholesky(
        (covariance + np.diag(own * caution * _SHRINKAGE / np.sqrt(errors.shape[1]))) / own.min()
    )
    mixture_weights = nnls(factor.T, np.linalg.solve(factor, np.ones(len(factor))))[0]
    return mixture_weights / mixture_weights.sum()


def _owners(families: Sequence[Family]) -> np.ndarray:
    return np.array([transform.target for family in families for transform in family.transforms])
