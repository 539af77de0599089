"""Help for a name that matches nothing."""

from collections.abc import Iterable
from difflib import get_close_matches


def closest(word: str, known: Iterable[str]) -> str | None:
    matches = get_close_matches(word[:100].lower(), list(known), n=1)
    return matches[0] if matches else None


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the likely meaning, or else all the choices."""
    choices = list(known)
    match = closest(word, choices)
    return f"; did you mean {match!r}?" if match else f"; choose from {', '.join(choices)}"
