"""Separable filters with zeros beyond the ends, and sums that leave no-data out."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pcdask._kernels.smoothing import gaussian


def padded(values: Tensor, axis: int, reach: int, blank: float = 0) -> Tensor:
    return functional.pad(values, [0, 0] * (values.ndim - 1 - axis) + [reach, reach], value=blank)


def correlate(values: Tensor, weights: Sequence[float], axis: int, blank: float = 0) -> Tensor:
    size = values.shape[axis]
    wider = padded(values, axis, len(weights) // 2, blank)
    total = torch.zeros_like(values)
    for start, weight in enumerate(weights):
        total.add_(wider.narrow(axis, start, size), alpha=weight)
    return total


def smooth(values: Tensor, sigmas: Sequence[float]) -> Tensor:
    for axis, sigma in enumerate(sigmas):
        if sigma and values.shape[axis] > 1:
            values = correlate(values, gaussian(sigma).tolist(), axis)
    return values


def ratio(numerator: Tensor, denominator: Tensor, otherwise: float = 0) -> Tensor:
    return torch.where(denominator > 0, numerator / denominator, otherwise)


def on(device: torch.device, values: np.ndarray) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values), device=device)
