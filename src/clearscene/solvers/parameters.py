"""Checks on the parameters of stripe methods."""

from clearscene.errors import InputError


def require_positive(method: object, *names: str) -> None:
    """None passes: it stands for a default that depends on the data."""
    for name in names:
        value = getattr(method, name)
        if value is not None and not value > 0:
            raise InputError(f"Parameter {name}={value!r}: give a number above 0.")
