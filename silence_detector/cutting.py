"""Decode a track from its start, and cut stretches from it to the sample."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

import numpy as np

from datasets_catalog.audio import AudioReader, reblock
from datasets_catalog.audio_writer import Encoding, write_audio
from datasets_catalog.collection import FoundFile
from datasets_catalog.errors import AudioError
from datasets_catalog.identity import too_long
from datasets_catalog.spool import Spool
from datasets_catalog.units import CHANNELS, SAMPLE_RATE, Audio, Seconds, to_samples
from silence_detector.mining import Stretch
from silence_detector.plan import Plan
from silence_detector.volume import HOP_S

Beat = Callable[[], None]
"""Tells the parent process that work goes on."""

_BLOCK_SAMPLES = to_samples(80 * HOP_S)  # whole hops in whole samples


def decode(file: FoundFile, max_track_s: Seconds, beat: Beat) -> Iterator[Audio]:
    n_samples = 0
    with AudioReader(file.path) as reader:
        for block in reblock(reader.standard_blocks(), _BLOCK_SAMPLES):
            beat()
            n_samples += block.shape[-1]
            if n_samples > to_samples(max_track_s):
                raise AudioError(file.path, too_long(max_track_s))
            yield block
    if file.has_changed():
        raise AudioError(file.path, "it changed while it was read; the next run takes it up")
    if 2 * reader.damaged_packets > reader.n_packets:
        raise AudioError(file.path, "most of it cannot be decoded: it is damaged or encrypted")


def recut(plan: Plan, file: FoundFile, stretches: Sequence[Stretch], beat: Beat) -> str | None:
    """Write stretches of a track that is analysed already. Give the reason if that fails."""
    with closing(Spool(CHANNELS)) as stereo:
        try:
            for block in decode(file, plan.max_track_s, beat):
                stereo.append(block)
        except AudioError as error:
            return error.reason
        if len(stereo) < max(stretch.stop for stretch in stretches):
            return "it decodes to less audio than when it was analysed"
        write_stretches(plan, stereo, stretches, beat)
    return None


def write_stretches(plan: Plan, stereo: Spool, stretches: Sequence[Stretch], beat: Beat) -> None:
    def blocks(stretch: Stretch) -> Iterator[Audio]:
        for block in stereo.blocks(stretch.start, stretch.stop):
            beat()
            yield block * np.float32(stretch.gain)

    for stretch in stretches:
        if not (path := plan.workspace.root / stretch.path).exists():
            write_audio(path, blocks(stretch), SAMPLE_RATE, Encoding("flac"))
