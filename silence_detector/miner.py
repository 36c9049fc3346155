"""The detector as a miner. Only a worker that loads it imports torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from datasets_catalog.audio.seeking import TemporaryAudio
from datasets_catalog.audio.volume import Series
from datasets_catalog.base.files import digest_file
from datasets_catalog.base.units import Audio
from datasets_catalog.unlabeled.track import DecodedTrack
from datasets_catalog.workers.pool import Heartbeat
from tacet_training.settings import Precision

if TYPE_CHECKING:
    from silence_detector.detector import Detector


def detector_id(model_path: Path) -> str:
    """Give a detector's identity, which is a digest of its file."""
    return digest_file(model_path)[:16]


@dataclass(frozen=True)
class DetectorMiner:
    """A detector's file, as a miner that can be sent to a worker and loaded there."""

    model: Path
    precision: Precision = "auto"
    kind = "detector"

    @property
    def identity(self) -> str:
        """A digest of the detector's file, which the catalog stores as `detector_id`."""
        return detector_id(self.model)

    @property
    def sources(self) -> tuple[str, ...]:
        """The sources that the detector knows, read from its file without the weights."""
        from tacet_training.model_files import read_description

        return tuple(read_description(self.model, "detector")["sources"])

    def load(self, device: str) -> "LoadedDetector":
        """Load the detector onto `device`, with its batch norms folded in for speed."""
        from silence_detector.detector import Detector
        from tacet_training.devices import choose_device

        detector = Detector.load(self.model, self.precision)
        return LoadedDetector(detector.fused().to(choose_device(device)))


@dataclass(frozen=True)
class LoadedDetector:
    """A detector on its device, which turns tracks into curves of P_i."""

    detector: "Detector"

    def curves(self, tracks: Sequence[DecodedTrack], heartbeat: Heartbeat) -> list[Series]:
        """Give each track's (sources, hops) probabilities that a source is silent."""
        return self.detector.probabilities([_Signal(t.mono) for t in tracks], on_chunk=heartbeat)


@dataclass(frozen=True)
class _Signal:
    """Lets a detector slice mono audio that lies on disk."""

    mono: TemporaryAudio

    def __len__(self) -> int:
        return len(self.mono)

    def __getitem__(self, span: slice) -> Audio:
        return self.mono.read(span.start, span.stop)[0]
