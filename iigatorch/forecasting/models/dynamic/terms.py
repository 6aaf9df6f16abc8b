"""The terms of the dynamic regression, and its state-space form."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

Parameters = dict[str, Tensor]
"""Variances, lifetimes and smoothnesses by name, all of one shape."""
Inputs = dict[str, Tensor]
"""By name, each [rows, periods, columns]. A phase has one column, in turns."""


@dataclass(frozen=True)
class Term:
    """Columns whose coefficients share a prior: k(s, t) = Σⱼ vⱼ·zₛⱼ·zₜⱼ·exp(−|s − t|/lifetime).

    Its numbers are the centres of that prior. Variances are in units of the history's mean squared change.
    """

    name: str
    part: str
    """What it counts as in an explanation: trend, seasons, holidays or drivers."""
    variance: float
    lifetime: float | None = None
    """In periods. None keeps the coefficients constant."""
    factor: str | None = None
    """The input whose columns it has, each multiplied by each wave. None is a column of ones."""
    phase: str | None = None
    harmonics: int = 0
    with_mean: bool = True
    """Whether a constant stands beside the waves."""
    smoothness: float = 1.5
    """Harmonic h has a share of the variance in proportion to h^−smoothness."""
    least_history: int = 0
    """The term is off in a shorter history."""

    def columns(self, inputs: Inputs) -> Float[Tensor, "rows periods columns"]:
        factor = inputs[self.factor or "one"]
        if not self.phase:
            return factor
        angles = 2 * math.pi * inputs[self.phase] * torch.arange(1, self.harmonics + 1, device=factor.device)
        waves = [angles.new_ones(*angles.shape[:2], int(self.with_mean)), angles.cos(), angles.sin()]
        return (factor[..., None] * torch.cat(waves, dim=2)[:, :, None]).flatten(2)

    def variances(self, parameters: Parameters, columns: int) -> Float[Tensor, "runs members columns"]:
        """The waves of one factor share the variance."""
        variance = parameters[f"{self.name}.variance"][..., None]
        if not self.phase:
            return variance.expand(-1, -1, columns)
        orders = variance.new_tensor([1] * self.with_mean + 2 * list(range(1, self.harmonics + 1)))
        weights = orders ** -parameters[f"{self.name}.smoothness"][..., None]
        # A cosine and a sine together add their variance once.
        return (2 * variance * weights / weights.sum(dim=2, keepdim=True)).repeat(1, 1, columns // len(orders))


class System(NamedTuple):
    """xₜ₊₁ = persistence·xₜ + η with Var η = disturbance, except that the slope, state 1, also adds to the level."""

    persistence: Float[Tensor, "runs members states"]
    disturbance: Float[Tensor, "runs members states"]
    initial: Float[Tensor, "runs members states"]
    """The variances at the start."""
    noise: Float[Tensor, "runs members"]


@dataclass(frozen=True)
class DynamicSpecification:
    terms: tuple[Term, ...]
    change_lag: int
    """The target is scaled by its mean change over this many periods."""
    noise: float
    walk: float
    slope: float
    slope_lifetime: float
    """These four are the centres of the prior for the noise and the trend."""
    clear_lead: float | None
    """The lead in log evidence per period that gives a scale three quarters of the weight. None keeps them even."""
    level_variance: float = 1e3
    tail: float = 6.0
    """The noise's degrees of freedom. A surprising value moves the state less than it would under normal noise."""
    normal_zero_share: float = 0.05
    normal_tail: float = 1e6
    """With more zeros than this share the noise is normal: the large values carry the mean, and are no outliers."""
    least_change: float = 1e-3
    """The typical change is at least this share of the history's deviation."""
    flag_height: float = 2.0
    """Of an indicator's column. Standardised, a rare one would be many deviations high, and its prior far too wide."""
    curve_centres: tuple[float, ...] = (-1.3, -0.45, 0.45, 1.3)
    curve_steepness: float = 1.5
    """A driver's curve is a sum of tanh units at these standard deviations."""
    untrained: tuple[tuple[float, ...], ...] = ((1.0, 1.0), (7.0, 0.02), (0.02, 50.0))
    """Factors on the noise and the walk, among which a forecast without a search chooses."""

    @property
    def seasons(self) -> list[float]:
        """Those that count periods, and do not follow the calendar."""
        return [float(term.phase.split()[1]) for term in self.terms if term.phase and term.phase.startswith("season ")]

    def centre(self) -> dict[str, float]:
        found = {"noise": self.noise, "walk": self.walk, "slope": self.slope, "slope.lifetime": self.slope_lifetime}
        for term in self.terms:
            found[f"{term.name}.variance"] = term.variance
            found |= {f"{term.name}.lifetime": term.lifetime} if term.lifetime else {}
            found |= {f"{term.name}.smoothness": term.smoothness} if term.phase else {}
        return found

    def system(self, parameters: Parameters, widths: list[int]) -> System:
        """`widths` are the terms' numbers of columns."""
        one = torch.ones_like(parameters["noise"])[..., None]
        persistence = [one, (-1 / parameters["slope.lifetime"]).exp()[..., None]]
        variances = [self.level_variance * one, parameters["slope"][..., None]]
        for term, width in zip(self.terms, widths, strict=True):
            fading = (-1 / parameters[f"{term.name}.lifetime"]).exp()[..., None] if term.lifetime else one
            persistence.append(fading.expand(-1, -1, width))
            variances.append(term.variances(parameters, width))
        factors, initial = torch.cat(persistence, dim=2), torch.cat(variances, dim=2)
        disturbance = initial * (1 - factors.square())
        disturbance[..., 0] = parameters["walk"]
        return System(factors, disturbance, initial, parameters["noise"])
