"""Semblance and eigenstructure coherence, flat or along the dip. Cubes are (sample, inline,
crossline), and each function takes what its tuned kernel takes, after the device."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from pcdask._device.filters import correlate, on, padded, ratio, smooth
from pcdask._kernels.discontinuity import steering
from pcdask._kernels.discontinuity.structure import MAX_DIP
from pcdask._kernels.gain import scaled

Window = tuple[int, int, int]  # inlines, crosslines and samples
_SQUARINGS = 10  # the largest eigenvalue is then right to 4e-4 of itself, however near the next
_MATRIX_ENTRIES = 1 << 24  # that are held at a time


def dips(cube: Tensor, lateral: float, vertical: float) -> list[Tensor]:
    """Samples for each inline and crossline: -J_zy / J_zz and -J_zx / J_zz of the structure tensor.

    Its gradients are Scharr's, and 0 where they would need a missing sample.
    """
    axes = [axis for axis in range(3) if cube.shape[axis] >= 3]
    gradients = []
    for along in range(3):
        gradient = cube if along in axes else 0 * cube
        for axis in axes:
            weights = (-1 / 2, 0, 1 / 2) if axis == along else (3 / 16, 10 / 16, 3 / 16)
            gradient = correlate(gradient, weights, axis, torch.nan)
        gradients.append(gradient)
    is_known = (gradients[0] + gradients[1] + gradients[2]).isfinite()
    products = (torch.where(is_known, each * gradients[0], 0) for each in gradients)
    power, *others = (smooth(each, (vertical, lateral, lateral)) for each in products)
    return [ratio(-each, power).clamp(-MAX_DIP, MAX_DIP) for each in others]


def _along_dip(traces: Tensor, shift: Tensor) -> Tensor:
    """Each trace `shift` samples further down, by Catmull and Rom's spline."""
    whole = shift.floor()
    t = shift - whole
    first = whole.long() + torch.arange(len(traces), device=traces.device)[:, None, None]
    a, b, c, d = (traces.gather(0, (first + n).clamp(0, len(traces) - 1)) for n in range(-1, 3))
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


def _neighbours(cube: Tensor, window: Window, slopes: Sequence[Tensor] | None) -> Iterator[Tensor]:
    """For each trace of the window, its sample on the layer through each sample, or NaN."""
    depth, rows, cols = cube.shape
    wy, wx = window[0] // 2, window[1] // 2
    wider = padded(padded(cube, 1, wy, torch.nan), 2, wx, torch.nan)
    if slopes:  # a layer that leaves the cube within the window would look like a break
        z = torch.arange(depth, device=cube.device)[:, None, None]
        leaves = slopes[0].abs() * wy + slopes[1].abs() * wx > torch.minimum(z, depth - 1 - z) + 0.1
    for j, i in itertools.product(range(-wy, wy + 1), range(-wx, wx + 1)):
        traces = wider[:, wy + j : wy + j + rows, wx + i : wx + i + cols]
        if slopes:
            traces = _along_dip(traces, slopes[0] * j + slopes[1] * i).masked_fill(
                leaves, torch.nan
            )
        yield traces


def _semblance(neighbours: Iterator[Tensor], cube: Tensor, weights: Sequence[float]) -> Tensor:
    """The energy of the stack, over that of the traces times their count."""
    stack, energy, count = torch.zeros((3, *cube.shape), device=cube.device)
    for traces in neighbours:
        count += traces.isfinite()
        stack += traces.nan_to_num(0)
        energy += traces.nan_to_num(0) ** 2
    return ratio(correlate(stack**2, weights, 0), correlate(energy * count, weights, 0), 1)


def _eigenstructure(neighbours: Iterator[Tensor], weights: Sequence[float]) -> Tensor:
    """The largest eigenvalue over the trace of the covariance (Gersztenkorn and Marfurt 1999)."""
    traces = torch.stack([each.nan_to_num(0) for each in neighbours], dim=-1)
    depth, *_, order = traces.shape
    found = []
    for part in traces.flatten(1, 2).split(max(_MATRIX_ENTRIES // (depth * order**2), 1), dim=1):
        covariance = correlate(part[..., None] * part[..., None, :], weights, 0)
        total = _trace(covariance)
        covariance = power = ratio(covariance, total)
        for _ in range(_SQUARINGS):  # a high power keeps only the largest eigenvalue's vector
            power = power @ power
            power = ratio(power, _trace(power))
        found.append(torch.where(total > 0, _trace(covariance @ power), 1)[..., 0, 0])
    return torch.cat(found, dim=1).reshape(traces.shape[:3])


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]


def measure(cube: Tensor, window: Window, method: str, is_steered: bool) -> Tensor:
    cube = torch.where(cube.isfinite(), cube, torch.nan)
    slopes = dips(cube, steering.LATERAL_SIGMA, steering.VERTICAL_SIGMA) if is_steered else None
    weights = steering.taper(window[2]).tolist() if is_steered else [1.0] * window[2]
    neighbours = _neighbours(cube, window, slopes)
    is_eigen = method == "eigen"
    found = (
        _eigenstructure(neighbours, weights) if is_eigen else _semblance(neighbours, cube, weights)
    )
    found = found.clamp(max=float(steering.HIGHEST) if is_steered else 1)
    return torch.where(cube.isnan(), torch.nan, found)


def coherence(
    device: torch.device, cube: np.ndarray, window: Window, method: str, keep: slice
) -> np.ndarray:
    return measure(on(device, scaled(cube)), window, method, False)[keep].cpu().numpy()


def steered_coherence(
    device: torch.device, cube: np.ndarray, window: Window, method: str, keep: slice
) -> np.ndarray:
    return measure(on(device, scaled(cube)), window, method, True)[keep].cpu().numpy()
