"""Stripe models and their solvers."""
