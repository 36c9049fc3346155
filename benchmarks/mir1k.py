"""MIR-1K's usual split and measure: train on two singers, and give the GNSDR of the other 17.

A clip has the backing on its left channel and the voice on its right. They are mixed at 0 dB.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from tacet_demucs.flows.config.keys import parse_assignment
from tacet_demucs.flows.config.project import configure
from tacet_demucs.flows.config.settings import BASELINE

from benchmarks.common import add_scratch_and_settings, print_table
from benchmarks.seeds import core_minutes, side_by_side, train_run
from datasets_catalog.base.progress import show_logs
from datasets_catalog.base.units import Audio
from separator.inference.separator import Separator

RATE = 16_000
SOURCES = ("vocals", "accompaniment")
TRAINING_SINGERS = ("abjones", "amy")
VALIDATION_SONG = "amy_16"
MONO_KARAOKE = {
    "data.sources": list(SOURCES),
    "separator.augment.width_db": 0,  # panning would teach a cue that no test clip has
    "separator.augment.independent_probability": 0.9,
}
_RMS = 0.05


def find_songs(folder: Path) -> dict[str, list[Path]]:
    """By `SINGER_NUMBER`, the song's clips in order."""
    songs = defaultdict(list)
    for clip in sorted(folder.glob("*.wav")):
        songs[clip.stem.rpartition("_")[0]].append(clip)
    return songs


def singer_of(song: str) -> str:
    return song.partition("_")[0]


def read_clips(clips: Iterable[Path]) -> Audio:
    """(sources, samples), with the two equally loud in each clip."""
    stems = [soundfile.read(clip, dtype="float32")[0].T[::-1] for clip in clips]
    return np.concatenate([_RMS * each / each.std(axis=1, keepdims=True) for each in stems], axis=1)


def write_song(folder: Path, clips: Sequence[Path]) -> None:
    if not folder.exists():
        folder.mkdir(parents=True)
        for source, audio in zip(SOURCES, read_clips(clips), strict=True):
            soundfile.write(folder / f"{source}.wav", audio, RATE, "FLOAT")


def sdr(reference: Audio, estimate: Audio) -> float:
    """BSS Eval 3's, over the whole clip."""
    from museval.metrics import bss_eval_sources

    return float(bss_eval_sources(reference[None], estimate[None], False)[0].item())


def gnsdr(separator: Separator, clips: Sequence[Path]) -> float:
    """The voice's SDR less the mixture's, as a mean that weighs clips by their length."""
    gains, lengths = [], []
    for clip in clips:
        stems = read_clips([clip])
        mixture = stems.sum(axis=0)
        [estimate] = separator.separate(mixture[None], RATE)["vocals"]
        gains.append(sdr(stems[0], estimate) - sdr(stems[0], mixture))
        lengths.append(len(mixture))
    return float(np.average(gains, weights=lengths))


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("wavfile", type=Path, help="MIR-1K's folder of 1,000 clips.")
    add_scratch_and_settings(options)
    args = options.parse_args()
    show_logs(False)
    labelled, workspace, test = args.scratch / "two-singers", args.scratch / "gnsdr", []
    for song, clips in find_songs(args.wavfile).items():
        if singer_of(song) in TRAINING_SINGERS:
            write_song(labelled / "train" / song, clips)
        else:
            test += clips
    overrides = MONO_KARAOKE | {"data.validation_songs": [VALIDATION_SONG]}
    overrides |= dict(map(parse_assignment, args.set))
    configure(workspace, preset="cpu", musdb=labelled, overrides=overrides)
    side_by_side(partial(train_run, workspace), [BASELINE])
    figure = gnsdr(Separator(workspace / "separators" / BASELINE), test)
    row = [len(test), core_minutes(workspace, BASELINE), figure]
    print_table(["Test clips", "Core-minutes", "GNSDR of the voice"], [row])


if __name__ == "__main__":
    main()
