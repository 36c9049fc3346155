"""Kinds of a thing by name: tacet's, those of installed packages, and those of this process."""

from importlib.metadata import entry_points
from typing import Generic, TypeVar

T = TypeVar("T")


class Registry(Generic[T]):
    """Plug-ins by name: those that this process adds, and the entry points of `group`."""

    def __init__(self, group: str) -> None:
        self._group = group
        self._added: dict[str, T] = {}

    def add(self, name: str, kind: T) -> None:
        self._added[name] = kind

    def get(self, name: str) -> T | None:
        """Give the plug-in of this name, or None. One that this process added comes first."""
        if name in self._added:
            return self._added[name]
        return next((point.load() for point in entry_points(group=self._group, name=name)), None)
