"""Wherever a call takes several names, it takes one name or any collection of them."""

from collections.abc import Iterable

Names = str | Iterable[str]


def listed(*given: Names) -> list[str]:
    return [name for each in given for name in ([each] if isinstance(each, str) else each)]
