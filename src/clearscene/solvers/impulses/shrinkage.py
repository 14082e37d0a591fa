"""The proximal steps of the variational models, on flat float32 arrays."""

from functools import cache

import numpy as np

from clearscene.solvers.jit import kernel

_TABLE = 1024
# Keeps a group that has shrunk to nothing able to grow again.
_SMOOTHING = np.float32(1e-4**2)
_RUN = 2048


def shrink_lp(values: np.ndarray, weight: float, p: float, out: np.ndarray) -> None:
    """argmin over z of weight·|z|ᵖ + (z − v)² / 2, for 0 < p ≤ 1: the exact proximal step."""
    threshold, ratios = _lp_table(p)
    _scale_by_table(values, np.float32(threshold * weight ** (1 / (2 - p))), ratios, out)


@cache
def _lp_table(p: float) -> tuple[float, np.ndarray]:
    """The threshold at unit weight, and z / v against threshold / |v|, which no weight changes."""
    closeness = np.linspace(0, 1, _TABLE + 1)
    if p == 1:
        return 1.0, np.append(1 - closeness, 0).astype(np.float32)
    least = (2 * (1 - p)) ** (1 / (2 - p))
    threshold = least + p * least ** (p - 1)
    ratios = np.ones_like(closeness)
    for _ in range(60):  # a contraction, by p / 2 at worst
        ratios = 1 - p * (closeness / threshold) ** (2 - p) * ratios ** (p - 1)
    return threshold, np.append(ratios, ratios[-1]).astype(np.float32)


@kernel
def _scale_by_table(
    values: np.ndarray, threshold: float, ratios: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(values)):
        size = abs(values[i])
        position = np.float32(_TABLE) * threshold / max(threshold, size)
        j = np.uint32(position)
        ratio = ratios[j] + (position - np.float32(j)) * (ratios[j + np.uint32(1)] - ratios[j])
        out[i] = values[i] * ratio * np.float32(size > threshold)


def shrink_groups(
    values: np.ndarray, weight: float, size: int, width: int, z: np.ndarray, work: np.ndarray
) -> None:
    """Move `z` one majorization step toward argmin weight·φ(z) + ‖z − v‖² / 2.

    φ sums the Euclidean norms of all `size` x `size` groups (Selesnick and Chen, "Total variation
    denoising with overlapping group sparsity"). Images are `width` wide, with a zero border of
    `size`. `work` is two arrays like `z`, zero at first.
    """
    a, b = work
    reach = (size - 1) * (width + 1)
    np.square(z, out=a)
    _run_sums(a, size, 1, b)
    _run_sums(b, size, width, a)
    _invert_norms(a)
    _run_sums(a, size, 1, b)
    _run_sums(b, size, width, a)
    _damp(values[reach : -reach or None], np.float32(weight), a, z[reach:])


@kernel
def _run_sums(x: np.ndarray, size: int, step: int, out: np.ndarray) -> None:
    """out[i] = x[i] + x[i + step] + ..., in runs that stay in the first-level cache."""
    count = len(x) - (size - 1) * step
    for start in range(0, count, _RUN):
        total, first = out[start : min(start + _RUN, count)], x[start:]
        for i in range(len(total)):
            total[i] = first[i]
        for k in range(1, size):
            term = x[start + k * step :]
            for i in range(len(total)):
                total[i] += term[i]


@kernel
def _invert_norms(squares: np.ndarray) -> None:
    for i in range(len(squares)):
        squares[i] = np.float32(1) / np.sqrt(squares[i] + _SMOOTHING)


@kernel
def _damp(values: np.ndarray, weight: float, stiffness: np.ndarray, z: np.ndarray) -> None:
    for i in range(len(values)):
        z[i] = values[i] / (np.float32(1) + weight * stiffness[i])


@kernel
def shrink_toward(x: np.ndarray, observed: np.ndarray, weight: float) -> None:
    """Replace x by the argmin over z in 0..1 of weight·|z − observed| + (z − x)² / 2."""
    most = np.float32(weight)
    for i in range(len(x)):
        z = min(max(observed[i], x[i] - most), x[i] + most)
        x[i] = min(max(z, np.float32(0)), np.float32(1))


@kernel
def project_on_balls(vectors: np.ndarray, radius: float) -> None:
    """Shorten each column to at most `radius`: the proximal step of a norm's conjugate."""
    factors, limit = np.empty(_RUN, np.float32), np.float32(radius)
    for start in range(0, vectors.shape[1], _RUN):
        count = min(_RUN, vectors.shape[1] - start)
        for i in range(count):
            factors[i] = 0
        for k in range(len(vectors)):
            part = vectors[k, start:]
            for i in range(count):
                factors[i] += part[i] * part[i]
        for i in range(count):
            factors[i] = limit / max(np.sqrt(factors[i]), limit)
        for k in range(len(vectors)):
            part = vectors[k, start:]
            for i in range(count):
                part[i] *= factors[i]
