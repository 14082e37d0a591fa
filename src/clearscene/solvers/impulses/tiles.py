"""Working through an image in pieces that stay in the processor's cache."""

import math
from collections.abc import Iterator
from itertools import product

Area = tuple[slice, slice]

_SIDE = 400


def tiles(shape: tuple[int, ...], margin: int) -> Iterator[tuple[Area, Area, Area]]:
    """Each tile's window with its margin, its core, and the core as an index into the window."""
    for rows, columns in product(*(_cuts(extent, margin) for extent in shape)):
        yield (rows[0], columns[0]), (rows[1], columns[1]), (rows[2], columns[2])


def _cuts(extent: int, margin: int) -> Iterator[tuple[slice, slice, slice]]:
    size = math.ceil(extent / math.ceil(extent / _SIDE))
    for start in range(0, extent, size):
        first, stop = max(start - margin, 0), min(start + size, extent)
        yield slice(first, stop + margin), slice(start, stop), slice(start - first, stop - first)
