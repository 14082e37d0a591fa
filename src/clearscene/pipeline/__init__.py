"""Whole runs: recipes, stages, the scheduler, resuming and the report. Private."""
