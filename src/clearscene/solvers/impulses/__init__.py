"""Impulse noise models and their solvers."""
