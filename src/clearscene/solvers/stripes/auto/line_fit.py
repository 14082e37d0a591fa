"""Two ways to fit one line's stripe s to what its neighbours say of it, t.

Both minimise Σ 2 log(noise + (t − s)²). `seen` holds t and the noise, one row each.
"""

import math

import numpy as np

from clearscene.solvers.jit import kernel

LEVELS = 8


@kernel
def _weight(seen: np.ndarray, y: int, value: np.float32) -> np.float32:
    residual = seen[0, y] - value
    return np.float32(2) / (seen[1, y] + residual * residual)


@kernel
def _misfit(seen: np.ndarray, y: int, value: float) -> float:
    """The exponential of a row's cost, so that sums become products and need no logarithm."""
    return (seen[1, y] + (np.float64(seen[0, y]) - value) ** 2) ** 2


@kernel
def _extra_cost(seen: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    total, ratio = 0.0, 1.0
    for y in range(len(first)):
        ratio *= _misfit(seen, y, np.float64(first[y])) / _misfit(seen, y, np.float64(second[y]))
        if y % 8 == 7:
            total, ratio = total + math.log(ratio), 1.0
    return total + math.log(ratio)


@kernel
def _fit_walk(
    seen: np.ndarray, stiffness: float, shrinkage: float, line: np.ndarray, scratch: np.ndarray
) -> float:
    """Smooth a random walk in place, reweighted once. Returns its degrees of freedom."""
    share, own = scratch[0], scratch[1]
    freedom = np.float32(0)
    for y in range(len(line)):
        share[y] = _weight(seen, y, line[y])
        freedom += np.sqrt(share[y])
    precision, total, kept = 0.0, 0.0, 0.0
    for y in range(len(line)):
        precision = precision * kept + (share[y] + shrinkage)
        total = total * kept + share[y] * seen[0, y]
        kept = stiffness / (stiffness + precision)
        share[y], own[y] = kept, total * kept / stiffness
    value = total / precision
    line[-1] = value
    for y in range(len(line) - 2, -1, -1):
        value = own[y] + share[y] * value
        line[y] = value
    return 1 + 0.5 * float(freedom) / math.sqrt(stiffness)


@kernel
def _place_jumps(
    seen: np.ndarray,
    line: np.ndarray,
    jump_cost: float,
    pieces: np.ndarray,
    choices: np.ndarray,
    table: np.ndarray,
) -> None:
    """Viterbi's path through 0 and a few levels that span the line's present stripe."""
    levels, cost = table[0], table[1]
    low, high = line[0], line[0]
    for y in range(len(line)):
        low, high = min(low, line[y]), max(high, line[y])
    for i in range(LEVELS):
        levels[i], cost[i] = low + (high - low) * (i - 1) / (LEVELS - 2), 1.0
    levels[0] = 0.0
    jump, best, lowest = math.exp(jump_cost), 0, 1.0
    for y in range(len(line)):
        scale, leader, lowest = 1 / lowest, best, np.inf
        for i in range(LEVELS):
            stay = cost[i] * scale
            choices[y, i] = i if stay < jump else leader
            cost[i] = min(stay, jump) * _misfit(seen, y, levels[i])
            if cost[i] < lowest:
                best, lowest = i, cost[i]
    for y in range(len(line) - 1, -1, -1):
        pieces[y] = levels[best]
        best = int(choices[y, best])


@kernel
def _fit_pieces(seen: np.ndarray, pieces: np.ndarray, jump_cost: float, level_cost: float) -> float:
    """Give each run its own level, or 0 where that is no worse. Returns the cost of the model."""
    cost, top = -jump_cost, 0
    while top < len(pieces):
        value, bottom = pieces[top], top + 1
        while bottom < len(pieces) and pieces[bottom] == value:
            bottom += 1
        for _ in range(3):
            total, pull = np.float32(0), np.float32(0)
            for y in range(top, bottom):
                weight = _weight(seen, y, value)
                total, pull = total + weight, pull + weight * seen[0, y]
            value = pull / total
        striped = value * pull > 4 * level_cost
        for y in range(top, bottom):
            pieces[y] = value if striped else 0
        cost, top = cost + jump_cost + level_cost * striped, bottom
    return cost


@kernel
def _consult_neighbours(
    difference: np.ndarray, noise: np.ndarray, stripes: np.ndarray, x: int, seen: np.ndarray
) -> None:
    """Blend the two sides by their noise, which cancels a slope; distrust them if they disagree."""
    for y in range(seen.shape[1]):
        left, right = stripes[x, y] + difference[x, y], stripes[x + 2, y] - difference[x + 1, y]
        total = noise[x, y] + noise[x + 1, y]
        to_right, to_left = noise[x, y] / total, noise[x + 1, y] / total
        gap = right - left
        seen[0, y] = left + to_right * gap
        seen[1, y] = to_right * (np.float32(1.5) * noise[x + 1, y] + to_left * gap * gap)


@kernel
def fit_lines(
    difference: np.ndarray,
    noise: np.ndarray,
    stripes: np.ndarray,
    lines: np.ndarray,
    priors: np.ndarray,
    costs: tuple[float, float],
    space: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Refit `lines` in place. `stripes` has an empty line on each side.

    `priors` are each line's stiffness, shrinkage and whether it may jump; `costs` are those of a
    jump and of a degree of freedom; `space` is from `working_space`.
    """
    jump_cost, freedom_cost = costs
    work, choices, table = space
    seen, pieces, scratch = work[:2], work[2], work[3:]
    for x in lines:
        line = stripes[x + 1]
        _consult_neighbours(difference, noise, stripes, x, seen)
        if not priors[2, x]:
            _fit_walk(seen, priors[0, x], priors[1, x], line, scratch)
            continue
        _place_jumps(seen, line, jump_cost, pieces, choices, table)
        cost = _fit_pieces(seen, pieces, jump_cost, freedom_cost)
        freedom = _fit_walk(seen, priors[0, x], priors[1, x], line, scratch)
        if cost + _extra_cost(seen, pieces, line) < freedom_cost * freedom:
            for y in range(len(line)):
                line[y] = pieces[y]


def working_space(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    work = np.empty((5, length), np.float32)
    return work, np.empty((length, LEVELS), np.uint8), np.empty((2, LEVELS))
