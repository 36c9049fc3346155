"""The workspace: where everything is, who may write to it, and what has been done."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from datasets_catalog.base.errors import WorkspaceBusyError
from datasets_catalog.base.files import read_record, write_record

FORMAT_VERSION = 1
AUDIO_FOLDER = "audio"
MODEL_FILE = "model.safetensors"
HELD_OUT_FILE = "held-out-songs.index"
"""In a detector's folder: the sound of the test and validation songs."""
EXCERPTS_FILE = "excerpts.parquet"
"""In a separator's folder: the excerpts that it trains on."""
SEGMENTS_FILE = "segments.parquet"
"""In a student's folder: the segments that it trains on."""


@dataclass(frozen=True)
class Workspace:
    """The folder that holds a project's settings and results, with its locks and stage records."""

    root: Path

    @property
    def settings_path(self) -> Path:
        """The file of the preset's name and the user's settings."""
        return self.root / "tacet.toml"

    @property
    def detector(self) -> Path:
        """The folder of the detector's model, checkpoints and thresholds."""
        return self.root / "detector"

    @property
    def miner(self) -> Path:
        """The folder of the thresholds of any miner but the workspace's own detector."""
        return self.root / "miner"

    @property
    def pseudo_stems(self) -> Path:
        """The folder of a teacher's estimates of each track."""
        return self.root / "pseudo-stems"

    @property
    def analysis(self) -> Path:
        """The folder of each track's measures, and of each miner's curves of it."""
        return self.root / "analysis"

    @property
    def rounds(self) -> Path:
        """The folder of every model that a run has had, with its scores."""
        return self.root / "rounds"

    @property
    def catalog(self) -> Path:
        """The folder of the Parquet tables."""
        return self.root / "catalog"

    @property
    def audio(self) -> Path:
        """The folder of the mined stretches' audio."""
        return self.root / AUDIO_FOLDER

    @property
    def separators(self) -> Path:
        """The folder that holds a folder for each run, with its model."""
        return self.root / "separators"

    @property
    def scores(self) -> Path:
        """The folder of each run's scores on the test songs."""
        return self.root / "scores"

    @property
    def report(self) -> Path:
        """The folder of the HTML report."""
        return self.root / "report"

    @property
    def cache(self) -> Path:
        """The folder of what can be made again. Deleting it between runs costs only time."""
        return self.root / "cache"

    @contextmanager
    def writing(self, part: str = "workspace", wait: bool = False) -> Iterator[None]:
        """Hold the lock on one part. The system drops it when its holder dies, however it dies."""
        path = self.root / ".locks" / f"{part.replace('/', '.')}.lock"
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path, is_singleton=True)  # so that a thread may take it again
        try:
            lock.acquire(blocking=wait)
        except Timeout:
            what = self.root if part == "workspace" else f"{part} in {self.root}"
            raise WorkspaceBusyError(
                f"Another tacet process is writing to {what}: wait for it to end, or stop it."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def publishing(self) -> AbstractContextManager[None]:
        """Take the brief lock under which the catalog's tables are replaced or copied together."""
        return self.writing("catalog", wait=True)

    def record_path(self, stage: str) -> Path:
        """Return the file of a stage's record."""
        return self.root / "stages" / f"{stage}.json"

    def record(self, stage: str) -> dict[str, Any] | None:
        """Return the inputs that `stage` last ran on and its result, or None if it has not run."""
        path = self.record_path(stage)
        return read_record(path, FORMAT_VERSION) if path.exists() else None

    def save_record(self, stage: str, record: dict[str, Any] | None) -> None:
        """Write a stage's record, or delete it if `record` is None."""
        if record is None:
            self.record_path(stage).unlink(missing_ok=True)
        else:
            write_record(self.record_path(stage), record, FORMAT_VERSION)
