"""The last two checkpoints of a run."""

import logging
import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any

import torch

from datasets_catalog.base.files import check_format, replacing

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


class Checkpoints:
    """The checkpoint files of one run.

    They are named by the run's fingerprint, so that a start with other settings spoils none.
    """

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self._folder, self._fingerprint = folder, fingerprint

    def _path(self, step: int) -> Path:
        """Give the file of this run's checkpoint at `step`."""
        return self._folder / f"{self._fingerprint}-{step:09d}.pt"

    def _newest_first(self) -> list[Path]:
        """List this run's checkpoint files, from the latest step back."""
        return sorted(self._folder.glob(f"{self._fingerprint}-*.pt"), reverse=True)

    def save(self, step: int, state: dict[str, Any]) -> None:
        """Write the checkpoint of `step`, and delete all earlier ones but the latest."""
        # Through a Python file, a full disk raises OSError and not an error of torch's own.
        with replacing(self._path(step)) as partial, partial.open("wb") as file:
            torch.save({"format_version": FORMAT_VERSION, **state}, file)
        earlier = [path for path in self._newest_first() if path < self._path(step)]
        for path in earlier[1:]:
            path.unlink()

    def load(self) -> dict[str, Any] | None:
        """Read the newest checkpoint that is not damaged, or give None if there is none."""
        for path in self._newest_first():
            try:
                with zipfile.ZipFile(path) as archive:
                    if archive.testzip() is not None:  # torch.load checks no checksum
                        raise zipfile.BadZipFile
                state: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
            except (zipfile.BadZipFile, zlib.error, pickle.UnpicklingError, RuntimeError, EOFError):
                log.warning("The checkpoint %s is damaged: going back to before it.", path)
                continue
            check_format(path, state.get("format_version"), FORMAT_VERSION)
            return state
        return None

    def keep_only(self, step: int) -> None:
        """Delete every checkpoint but that of `step`, those of other settings too."""
        for path in self._folder.glob("*.pt"):
            if path != self._path(step):
                path.unlink()
