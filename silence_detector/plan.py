"""What one extraction run does, small enough to send with each task."""

from dataclasses import dataclass
from pathlib import Path

from datasets_catalog.errors import DataError, MissingStageError, UsageError
from datasets_catalog.files import digest_file
from datasets_catalog.songs import REST_SOURCES
from datasets_catalog.units import Seconds
from datasets_catalog.workspace import MODEL_FILE, Workspace
from silence_detector.journal import Journal
from silence_detector.mining import Recipe
from silence_detector.settings import ExtractionSettings
from silence_detector.thresholds import Thresholds, detector_id

HELD_OUT_FILE = "held-out-songs.index"
"""In a detector's folder: the sound of the test and validation songs."""


@dataclass(frozen=True)
class Plan:
    workspace: Workspace
    model: Path
    detector_id: str
    sources: tuple[str, ...]
    """All that the detector knows. Their probabilities are stored, mined or not."""
    held_out: Path | None
    held_out_id: str
    recipe: Recipe
    device: str
    max_track_s: Seconds
    timeout_s: Seconds
    max_file_s: Seconds

    @property
    def journal(self) -> Journal:
        return Journal(self.workspace.cache / "journal", f"{self.detector_id}-{self.held_out_id}")


def mined_sources(sources: tuple[str, ...], settings: ExtractionSettings) -> tuple[str, ...]:
    for name in {*settings.sources, *settings.thresholds} - set(sources):
        raise UsageError(f"{name} cannot be mined: the detector knows {', '.join(sources)}.")
    return settings.sources or tuple(name for name in sources if name not in REST_SOURCES)


def make_plan(
    workspace: Workspace, detector: Path, settings: ExtractionSettings, device: str = "auto"
) -> Plan:
    """The plan for the model and the thresholds in the folder `detector`."""
    model = detector / MODEL_FILE
    if not model.exists():
        raise MissingStageError(
            f"There is no detector at {detector}: run `tacet train-detector` and `tacet "
            "calibrate` first, or name another workspace's with --detector."
        )
    calibrated, identity = Thresholds.load(detector), detector_id(model)
    if calibrated.detector_id != identity:
        raise DataError(
            f"The thresholds in {detector} are those of another model: run `tacet calibrate`."
        )
    sources = tuple(calibrated.sources)
    chosen = {name: s.threshold for name, s in calibrated.sources.items()} | settings.thresholds
    mined = mined_sources(sources, settings)
    thresholds = {name: p for name, p in chosen.items() if name in mined and p is not None}
    indexes = [folder / HELD_OUT_FILE for folder in (workspace.detector, detector)]
    held_out = next((path for path in indexes if settings.skip_test_songs and path.exists()), None)
    return Plan(
        workspace,
        model,
        identity,
        sources,
        held_out,
        digest_file(held_out)[:16] if held_out else "",
        Recipe(thresholds, settings.excerpt_s, settings.stride_s),
        device,
        settings.max_track_s,
        settings.timeout_s,
        settings.max_file_s,
    )
