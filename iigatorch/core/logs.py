"""Logarithms that new values cannot take out of their domain."""

from torch import Tensor


def log_with_knee(values: Tensor, knee: Tensor) -> Tensor:
    """log x from a positive `knee` upwards, and below it the tangent there: log k + x/k − 1."""
    return values.maximum(knee).log() + (values / knee - 1).clamp(max=0)


def asinh(values: Tensor) -> Tensor:
    """In operations that are vectorised on every processor, as torch's own is not."""
    return (values.abs() + (values.square() + 1).sqrt_()).log_().copysign_(values)
