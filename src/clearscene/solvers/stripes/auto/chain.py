"""From the steps between lines to the lines' own values.

step[x] = value[x] − value[x − 1] + ground, where the ground is Gaussian with a known variance but
for a rare edge, such as a coast. A value is 0 with probability 1 − density, and otherwise drawn
from a slab. Density and slab are chosen by likelihood, the clean lines by dynamic programming, and
the other values by a tridiagonal solve.
"""

import math
from dataclasses import dataclass

import numpy as np

from clearscene.solvers.jit import kernel

_DENSITIES = (0.002, 0.03, 0.2, 0.5, 0.8)
_EDGE_RATE = 0.004
_LONG_RANGE = 3.0  # the ground changes the same way over several lines, so its errors add up
_LEAST_EVIDENCE = 4.0
_RUNS = 12  # open runs of striped lines that the search keeps


@dataclass(frozen=True)
class Chain:
    values: np.ndarray
    density: float = 0.0
    evidence: float = 0.0  # log-likelihood over that of no stripes


def solve_chain(step: np.ndarray, variance: np.ndarray) -> Chain:
    """The values of the lines, all 0 unless stripes explain the steps clearly better than ground."""
    width = len(step)
    strong = step**2 > 9 * variance
    if not strong.any():
        return Chain(np.zeros(width))
    edge = float(np.mean(step[strong] ** 2))
    usual = float(np.mean(step[variance < 1] ** 2)) if (variance < 1).any() else edge

    def search(
        density: float, slab: float, inflation: float
    ) -> tuple[float, np.ndarray, np.ndarray]:
        origin, is_edge = np.zeros(width + 1, np.int64), np.zeros(width + 1, np.bool_)
        runs = np.zeros((5, _RUNS))
        found = _search(step, variance * inflation, density, slab, edge, runs, origin, is_edge)
        return found, origin, is_edge

    nothing = max(search(1e-12, edge, inflation)[0] for inflation in (1.0, 2.0))
    priors = [(p, min(edge, usual / (2 * p)) if p > 0.1 else edge) for p in _DENSITIES]
    priors += [(1 - 1e-9, usual * share) for share in (0.15, 0.5, 1.5)]
    density, slab = max(priors, key=lambda prior: search(*prior, 1.0)[0])
    found, origin, is_edge = max((search(density, slab, i) for i in (1.0, 2.0)), key=lambda s: s[0])
    evidence = found - nothing
    if evidence < _LEAST_EVIDENCE:
        return Chain(np.zeros(width), 0.0, evidence)
    striped, edges = _trace(origin, is_edge)
    values = _estimate(step, np.where(edges, np.inf, variance * _LONG_RANGE), striped, slab)
    return Chain(values, density, evidence)


def _trace(origin: np.ndarray, is_edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    striped = np.ones(len(origin), bool)
    x = len(origin) - 1
    while x >= 0:
        striped[x] = False
        x = origin[x]
    return striped[:-1], (is_edge & ~striped)[:-1]


def _estimate(
    step: np.ndarray, variance: np.ndarray, striped: np.ndarray, slab: float
) -> np.ndarray:
    """The posterior mean, with a Student slab so that a few strong stripes are not held back."""
    spread = np.where(striped, slab, 1e-20)[None]
    for _ in range(4):
        values, doubt = smooth_chains(step[None], 1 / variance[None], spread)
        spread = np.where(striped, (8 * slab + values**2 + doubt) / 9, 1e-20)
    return np.where(striped, values[0], 0.0)


def smooth_chains(
    step: np.ndarray, weight: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means and variances for each row of steps, given values ~ N(0, spread)."""
    mean, variance = np.empty((2, *step.shape))
    _smooth(step, weight, np.broadcast_to(spread, step.shape).copy(), mean, variance)
    return mean, variance


@kernel
def _smooth(
    step: np.ndarray, weight: np.ndarray, spread: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> None:
    last = step.shape[1] - 1
    for k in range(step.shape[0]):
        mean[k, 0], variance[k, 0] = 0.0, spread[k, 0]
        for x in range(1, last + 1):
            link = weight[k, x] / (1 + weight[k, x] * variance[k, x - 1])
            variance[k, x] = spread[k, x] / (1 + link * spread[k, x])
            mean[k, x] = variance[k, x] * link * (mean[k, x - 1] + step[k, x])
        for x in range(last, 0, -1):
            pull = weight[k, x] * variance[k, x - 1]
            share = pull / (1 + pull)
            mean[k, x - 1] += share * (mean[k, x] - step[k, x] - mean[k, x - 1])
            variance[k, x - 1] = variance[k, x - 1] / (1 + pull) + share**2 * variance[k, x]


@kernel
def _log_normal(value: float, variance: float) -> float:
    return -0.5 * (value * value / variance + math.log(variance))


@kernel
def _log_student(value: float, variance: float) -> float:
    """A Gaussian, with a rare wider one for what is left of the ground."""
    surprise = value * value / variance
    return -0.5 * (min(surprise, 10 + surprise / 12) + math.log(variance))


@kernel
def _search(
    step: np.ndarray,
    variance: np.ndarray,
    density: float,
    slab: float,
    edge: float,
    runs: np.ndarray,
    origin: np.ndarray,
    is_edge: np.ndarray,
) -> float:
    """The log-likelihood of the best labelling. origin[x] is the clean line before a clean x.

    Each open run of striped lines carries a Kalman filter for the value of its latest line.
    """
    score, mean, doubt, start = runs[0], runs[1], runs[2], runs[3]
    striped, unstriped = math.log(density), math.log(1 - density)
    edge_cost = math.log(_EDGE_RATE) - 100 * density
    score[:] = -np.inf
    score[0], doubt[0], start[0] = striped, slab, -1
    clean, origin[0] = unstriped, -1
    for x in range(1, len(step)):
        worst = np.argmin(score)
        score[worst], mean[worst], doubt[worst], start[worst] = clean, 0.0, 0.0, x - 1
        leader = np.argmax(score)
        clean = score[leader] + edge_cost
        clean += _log_normal(mean[leader] + step[x], doubt[leader] + variance[x] + edge)
        origin[x], is_edge[x] = start[leader], True
        floor = score[leader] - 150
        for i in range(len(score)):
            if score[i] < floor and i != worst:
                score[i] = -np.inf
                continue
            value, spread = mean[i] + step[x], doubt[i] + variance[x]
            closed = score[i] + _log_student(value, spread)
            if closed > clean:
                clean, origin[x], is_edge[x] = closed, start[i], False
            score[i] += striped + _log_normal(value, spread + slab)
            mean[i], doubt[i] = value * slab / (spread + slab), spread * slab / (spread + slab)
        clean += unstriped
    leader = np.argmax(score)
    origin[-1] = len(step) - 1 if clean >= score[leader] else start[leader]
    return max(clean, score[leader])
