"""The top-level folder `flows`, under a name that no user's project takes.

That folder has no `__init__.py`, so that it never hides a `flows` of the user's own.
"""

from pathlib import Path

import lazy_loader

_FOLDER = Path(__file__).parents[2] / "flows"
__path__ = [str(_FOLDER)]
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, str(_FOLDER / "__init__.pyi"))
