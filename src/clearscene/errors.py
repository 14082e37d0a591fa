"""What clearscene raises and warns of."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake that the user can mend. The message names the cause and the cure."""


class ConvergenceWarning(UserWarning):
    """A solver reached its iteration cap before its stopping rule held."""


def unknown(kind: str, given: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names = list(known)
    nearest = get_close_matches(str(given).lower(), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    choice = f"Choose from: {', '.join(names)}." if names else "There are none to choose from."
    return InputError(f"Unknown {kind}: {given!r}.{hint} {choice}")
