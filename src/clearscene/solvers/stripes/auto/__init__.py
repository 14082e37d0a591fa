"""The default destriper, which chooses its model of the stripes from the data."""

from clearscene.solvers.stripes.auto.direction import stripes_are_vertical
from clearscene.solvers.stripes.auto.method import Auto

__all__ = ["Auto", "stripes_are_vertical"]
