"""tacet's whole public interface, under one name. Each part is imported on first use."""

import importlib
import importlib.util
from pathlib import Path
from types import ModuleType
from typing import Any

_SIBLINGS = ("datasets_catalog", "separator", "silence_detector", "tacet_training")


def _sibling(name: str) -> ModuleType:
    """Import one of tacet's packages, and name the file of a user's module that hides it."""
    spec = importlib.util.find_spec(name)
    if spec and spec.origin and not Path(spec.origin).with_name("__init__.pyi").exists():
        raise ImportError(f"{spec.origin} hides tacet's package `{name}`: rename it.")
    return importlib.import_module(name)


_PACKAGES = (*map(_sibling, _SIBLINGS), importlib.import_module(f"{__name__}.flows"))
_HOMES = {name: package for package in _PACKAGES for name in package.__all__}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    """Give a public name from the package that defines it, importing it on first use."""
    if name == "tasks":
        return importlib.import_module(f"{__name__}.tasks")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_HOMES[name], name)


def __dir__() -> list[str]:
    return __all__
