"""tacet's engine and the whole `score` command against museval: speed, agreement, and memory.

The song is the corpus's first training song that has every source and is long enough, and the
estimates are its ideal ratio mask's. museval runs once; at 180 s it needs minutes and over 5 GB.
"""

import multiprocessing
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import best_time_s, parser, print_table
from datasets_catalog.audio.decoding import AudioReader
from datasets_catalog.base.units import SAMPLE_RATE, Audio, to_samples
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.songs import load_sources
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.evaluation import ideal_ratio_mask
from separator.metrics.bsseval import scored_sources
from separator.metrics.scores import FRAME_METRICS, TrackScores, read_scores
from separator.metrics.scoring import import_museval, score_track


def choose_song(folder: Path, seconds: float) -> tuple[str, Audio]:
    for song in find_songs(folder, DEFAULT_SOURCES):
        with AudioReader(song.parts[DEFAULT_SOURCES[0]][0].path) as reader:
            if (reader.claimed_duration_s or 0) < seconds:
                continue
        references = load_sources(song)[..., : to_samples(seconds)].copy()
        if len(scored_sources(references, references)) == len(references):
            return song.name, references
    sys.exit(f"No song in {folder} has every source and lasts {seconds:g} s.")


def timed(
    references: Audio, estimates: Audio, repeats: int, **options: str
) -> tuple[float, TrackScores]:
    results = []
    work = partial(score_track, references, estimates, DEFAULT_SOURCES, **options)
    return best_time_s(lambda: results.append(work()), repeats), results[0]


def timed_command(references: Audio, estimates: Audio) -> tuple[float, TrackScores]:
    """A new process that reads WAV files and writes its JSON."""
    with tempfile.TemporaryDirectory() as folder:
        for kind, stems in (("references", references), ("estimates", estimates)):
            (song := Path(folder, kind, "song")).mkdir(parents=True)
            for source, stem in zip(DEFAULT_SOURCES, stems, strict=True):
                soundfile.write(song / f"{source}.wav", stem.T, SAMPLE_RATE, "FLOAT")
        options = [f"--{kind}={Path(folder, kind)}" for kind in ("references", "estimates", "out")]
        command = [sys.executable, "-m", "tacet_demucs", "score", *options]
        time_s = best_time_s(lambda: subprocess.run(command, check=True, capture_output=True), 2)
        return time_s, read_scores(Path(folder, "out", "test", "song.json"))


def largest_gap_db(found: TrackScores, expected: TrackScores, metrics: tuple[str, ...]) -> float:
    ours, theirs = (
        np.array([list(scores.median(metric).values()) for metric in metrics])
        for scores in (found, expected)
    )
    return float(np.abs(ours - theirs).max())


def peak_memory_gb(path: Path, seconds: float) -> float:
    """Of this whole process, with the audio, when it scores the song repeated to `seconds`."""
    pair = np.load(path, mmap_mode="r")
    references, estimates = pair.take(np.arange(to_samples(seconds)), axis=-1, mode="wrap")
    del pair
    score_track(references, estimates, DEFAULT_SOURCES, metrics="all")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seconds", type=float, default=180, help="for speed and agreement")
    arguments.add_argument("--memory-seconds", type=float, default=420, help="for peak memory")
    arguments.add_argument(
        "--mirror",
        action="store_true",
        help="run both engines again with left and right swapped: any change is their rounding",
    )
    options = arguments.parse_args()
    import_museval()

    # Started before any audio is loaded: a child inherits its parent's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(int).result()
        name, references = choose_song(options.corpus / "musdb" / "train", options.seconds)
        estimates = ideal_ratio_mask(references.sum(axis=0), references)
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "song.npy"), [references, estimates])
            memory_gb = pool.submit(peak_memory_gb, path, options.memory_seconds).result()

    museval_s, expected = timed(references, estimates, 1, metrics="all", engine="museval")
    rows = []
    for choice, metrics in (("sdr", ("SDR",)), ("all", FRAME_METRICS)):
        time_s, found = timed(references, estimates, 2, metrics=choice)
        gap_db = largest_gap_db(found, expected, metrics)
        rows.append([", ".join(metrics), time_s, museval_s, museval_s / time_s, f"{gap_db:.1e}"])
    time_s, written = timed_command(references, estimates)
    gap_db = largest_gap_db(written, expected, FRAME_METRICS)
    rows.append(["The whole command", time_s, museval_s, museval_s / time_s, f"{gap_db:.1e}"])
    print(f"{name}, {options.seconds:g} s\n")
    print_table(["Metrics", "tacet (s)", "museval (s)", "Times faster", "Largest gap (dB)"], rows)
    print(f"\nPeak memory for all metrics on {options.memory_seconds:g} s: {memory_gb:.2f} GB")
    if options.mirror:
        mirrored = references[:, ::-1], estimates[:, ::-1]
        for engine, before in (("torch", found), ("museval", expected)):
            _, after = timed(*mirrored, 1, metrics="all", engine=engine)
            gap_db = largest_gap_db(after, before, FRAME_METRICS)
            print(f"Swapping left and right moves {engine}'s medians by up to {gap_db:.1e} dB")


if __name__ == "__main__":
    main()
