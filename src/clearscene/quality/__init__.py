"""Measures, simulators and plots."""
