"""Keeping a subclass from inheriting what was only true of its parent."""

from __future__ import annotations

from collections.abc import Iterable, Set


def reset_outdated(cls: type, base: type, definition: Set[str], derived: Iterable[str]) -> None:
    """Give ``cls`` ``base``'s default for each ``derived`` attribute that is older than its ``definition``.

    A gradient that a parent wrote for its own value, for example, is wrong for a subclass with another value.
    """
    for name in derived:
        newest = next(kind for kind in cls.__mro__ if vars(kind).keys() & {name, *definition})
        if name not in vars(newest):
            setattr(cls, name, vars(base)[name])
