"""The repository's folder `flows`, under a name that no user's project takes.

A wheel holds that folder's modules here. In a checkout they are found at the top of the repository,
where the folder has no `__init__.py`, so that it never hides a `flows` of the user's own.
"""

from pathlib import Path

import lazy_loader

_FOLDER = Path(__file__).parent
if not (_FOLDER / "__init__.pyi").exists():
    _FOLDER = _FOLDER.parents[1] / "flows"
__path__ = [str(_FOLDER)]
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, str(_FOLDER / "__init__.pyi"))
