"""Training curves, for TensorBoard, MLflow and the report."""

import time
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

from datasets_catalog.base.files import read_record, write_record
from datasets_catalog.base.units import SAMPLE_RATE, Audio

FORMAT_VERSION = 1
CURVES_FILE = "curves.json"
_SAVE_EVERY_S = 20

Points = dict[str, list[tuple[int, float]]]
"""(step, value) pairs by the curve's name."""


def read_curves(folder: Path) -> Points:
    """Read the curves of the run in `folder`, as far as it has got."""
    path = folder / CURVES_FILE
    return read_record(path, FORMAT_VERSION)["curves"] if path.exists() else {}


class Curves:
    """Records a run's losses and scores, in curves.json and for TensorBoard.

    Only a rank that `writes` touches the disk. `state` and `step` are those of a checkpoint.
    """

    def __init__(self, folder: Path, state: Mapping[str, Any], step: int, writes: bool) -> None:
        """Resume the curves from a checkpoint's `state`, and open TensorBoard if it `writes`."""
        from torch.utils.tensorboard import SummaryWriter  # reading curves needs no torch

        self._folder, self._saved_at = folder, time.monotonic()
        self._points: Points = defaultdict(list, state.get("points", {}))
        self._pending: dict[str, list[float]] = defaultdict(list, state.get("pending", {}))
        # purge_step hides what a killed run logged after its last checkpoint.
        logs = str(folder / "tensorboard")
        self._board = SummaryWriter(logs, purge_step=step + 1) if writes else None

    def add(self, name: str, value: float) -> None:
        """Note a value, to be averaged into the next point of the curve `name`."""
        self._pending[name].append(value)

    def mark(self, step: int) -> None:
        """Add a point at `step` to each curve: the mean of its values since the last point."""
        for name, values in self._pending.items():
            self._points[name].append((step, fmean(values)))
            if self._board:
                self._board.add_scalar(name, fmean(values), step)
        self._pending.clear()
        if time.monotonic() - self._saved_at >= _SAVE_EVERY_S:
            self.save()

    def growth(self, name: str) -> float:
        """Give a curve's latest point over its first, or 1 if the first is not positive."""
        (_, first), (_, latest) = self._points[name][0], self._points[name][-1]
        return latest / first if first > 0 else 1.0

    def add_audio(self, name: str, audio: Audio, step: int) -> None:
        """Send a clip to TensorBoard, in mono."""
        if self._board:
            self._board.add_audio(name, audio.mean(axis=0).clip(-1, 1), step, SAMPLE_RATE)

    def state_dict(self) -> dict[str, Any]:
        """Give the points and the values not yet averaged, for a checkpoint."""
        return {"points": dict(self._points), "pending": dict(self._pending)}

    def save(self) -> None:
        """Write curves.json, and flush TensorBoard's file."""
        self._saved_at = time.monotonic()
        if self._board:
            self._board.flush()
            write_record(self._folder / CURVES_FILE, {"curves": self._points}, FORMAT_VERSION)

    def close(self) -> None:
        if self._board:
            self._board.close()
