"""The mathematics, on NumPy arrays. Private."""
