"""What a worker does with tracks: decode each once, detect, and cut the silent stretches."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch

from datasets_catalog.activity import Activity
from datasets_catalog.audio import resample_blocks
from datasets_catalog.collection import FoundFile
from datasets_catalog.errors import AudioError, TacetError
from datasets_catalog.overlap import OverlapIndex
from datasets_catalog.spool import Spool
from datasets_catalog.units import ANALYSIS_RATE, CHANNELS, SAMPLE_RATE, Audio, Seconds
from silence_detector.cutting import Beat, decode, write_stretches
from silence_detector.detector import Detector
from silence_detector.mining import MinedTrack
from silence_detector.plan import Plan
from silence_detector.volume import HOP_S, hop_power, hop_starts, level_db
from training.devices import choose_device

_TRACKS_ON_A_GPU = 8


class _Decoded:
    """A track on disk as 44.1 kHz stereo. As a sequence, it is its mono signal at 16 kHz."""

    def __init__(self) -> None:
        self.stereo, self._mono = Spool(CHANNELS), Spool(1)
        self.power: list[Audio] = []
        self.peak: list[Audio] = []

    def close(self) -> None:
        self.stereo.close()
        self._mono.close()

    def __len__(self) -> int:
        return len(self._mono)

    def __getitem__(self, span: slice) -> Audio:
        return self._mono.read(span.start, span.stop)[0]

    def mono_blocks(self, beat: Beat) -> Iterator[Audio]:
        for block in self._mono.blocks(0, len(self)):
            beat()
            yield block[0]

    def fill(self, file: FoundFile, max_track_s: Seconds, beat: Beat) -> None:
        def measured() -> Iterator[Audio]:
            for block in decode(file, max_track_s, beat):
                self.stereo.append(block)
                self.power.append(hop_power(block, SAMPLE_RATE).mean(axis=0))
                starts = hop_starts(block.shape[-1], SAMPLE_RATE)
                self.peak.append(np.maximum.reduceat(np.abs(block), starts, axis=-1).max(axis=0))
                yield block.mean(axis=0, keepdims=True)

        for block in resample_blocks(measured(), SAMPLE_RATE, ANALYSIS_RATE):
            self._mono.append(block)
        if not len(self):
            raise AudioError(file.path, "it holds no audio that can be decoded")


@lru_cache(maxsize=1)
def _load(
    model: Path, held_out: Path | None, device: str, _identity: str
) -> tuple[Detector, OverlapIndex | None]:
    """`_identity` makes a long-lived worker notice new files under the same names."""
    detector = Detector.load(model).to(choose_device(device))
    return detector, OverlapIndex.load(held_out) if held_out else None


def _tools(plan: Plan) -> tuple[Detector, OverlapIndex | None]:
    return _load(plan.model, plan.held_out, plan.device, plan.journal.analysis)


def warm_up(plan: Plan) -> int:
    """Load the detector, and say how many tracks to analyse together."""
    on_cpu = next(_tools(plan)[0].parameters()).device.type == "cpu"
    return 1 if on_cpu else _TRACKS_ON_A_GPU


def analyse(plan: Plan, files: Mapping[str, FoundFile], beat: Beat) -> dict[str, str]:
    """Write each track's audio, then its activity. Give the reason for each that failed, by id."""
    detector, held_out = _tools(plan)
    failures: dict[str, str] = {}
    overlaps: dict[str, str | None] = {}
    with ExitStack() as stack, ThreadPoolExecutor(len(files)) as pool:
        decoded = {key: stack.enter_context(closing(_Decoded())) for key in files}

        def prepare(key: str) -> None:
            try:
                decoded[key].fill(files[key], plan.max_track_s, beat)
                overlaps[key] = held_out.match(decoded[key].mono_blocks(beat)) if held_out else None
            except AudioError as error:
                failures[key] = error.reason

        list(pool.map(prepare, files) if len(files) > 1 else map(prepare, files))
        heard = [key for key, song in overlaps.items() if song is None]
        try:
            found = detector.probabilities([decoded[key] for key in heard], on_chunk=beat)
        except torch.OutOfMemoryError as error:
            raise TacetError("The GPU ran out of memory: lower compute.workers.") from error
        probabilities = dict(zip(heard, found, strict=True))
        nothing = np.zeros((len(detector.sources), 0), np.float32)
        for key, song in overlaps.items():
            track, p = decoded[key], probabilities.get(key, nothing)
            power, peak = np.concatenate(track.power), np.concatenate(track.peak).clip(min=1)
            if song is None:  # rounding at the two rates can differ by one hop
                p = np.pad(p, ((0, 0), (0, 1)), mode="edge")[:, : len(power)]
            activity = Activity(
                key,
                plan.detector_id,
                plan.held_out_id,
                song,
                len(track.stereo),
                HOP_S,
                level_db(power).astype(np.float32),
                peak,
                dict(zip(detector.sources, p, strict=True)),
            )
            write_stretches(plan, track.stereo, MinedTrack(activity, plan.recipe).stretches, beat)
            plan.journal.save_activity(activity)
    return failures
