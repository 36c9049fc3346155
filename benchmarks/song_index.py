"""Recognising held-out songs: hits for each alteration, false matches, and the cost.

Needs ffmpeg on PATH, for its encoders.
"""

import itertools
import subprocess
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.signal

from benchmarks.common import best_time_s, parser, print_table
from datasets_catalog.audio.acoustic_fingerprint import acoustic_fingerprint, track_fingerprint
from datasets_catalog.audio.decoding import read_audio, resample
from datasets_catalog.audio.listing import find_audio_files
from datasets_catalog.audio.song_index import (
    CLIP_SIMILARITY,
    MATCH_SIMILARITY,
    Resemblance,
    SongIndex,
)
from datasets_catalog.base.units import ANALYSIS_RATE, Audio

_PCM = f"-f f32le -ar {ANALYSIS_RATE} -ac 1"
_ENCODERS = {
    "mp3, 32 kbit/s": "-ar 44100 -b:a 32k -f mp3",
    "AAC, 24 kbit/s": "-b:a 24k -f adts",
    "Opus, 24 kbit/s": "-c:a libopus -b:a 24k -f ogg",
    "Opus, 12 kbit/s": "-c:a libopus -b:a 12k -f ogg",
}
_rng = np.random.default_rng(0)


def _read(path: Path, stream: int = 0) -> Audio:
    audio, rate = read_audio(path, stream)
    return resample(audio.mean(0), rate, ANALYSIS_RATE)


def _clip(audio: Audio, duration_s: int) -> Audio:
    n_samples = min(duration_s * ANALYSIS_RATE, len(audio))
    return audio[_rng.integers(len(audio) - n_samples + 1) :][:n_samples]


def _encoded(audio: Audio, options: str) -> Audio:
    data = audio.tobytes()
    for arguments in (f"{_PCM} -i - {options} -", f"-i - {_PCM} -"):
        command = ["ffmpeg", "-v", "error", *arguments.split()]
        data = subprocess.run(command, input=data, capture_output=True, check=True).stdout
    return np.frombuffer(data, np.float32)


def _alterations() -> dict[str, Callable[[Audio], Audio]]:
    return {
        "trimmed only": lambda audio: audio,
        "40 dB quieter, 16 bits": lambda audio: np.round(audio * 0.01 * 2**15) / 2**15,
        "resampled to 8 kHz": lambda audio: resample(resample(audio, 16_000, 8_000), 8_000, 16_000),
        "treble boosted": lambda audio: np.diff(audio) + 0.1 * audio[1:],
        **{name: partial(_encoded, options=options) for name, options in _ENCODERS.items()},
    }


def _closest(index: SongIndex, audio: Audio) -> Resemblance:
    found = index.resemblances(track_fingerprint([audio]))
    return max(found, key=lambda each: each.similarity, default=Resemblance("", 0, False))


def _hit_row(kind: str, index: SongIndex, copies: dict[str, Audio]) -> list[object]:
    hits = sum(name in index.matches(track_fingerprint([audio])) for name, audio in copies.items())
    closest = {name: _closest(index, audio) for name, audio in copies.items()}
    scores = [found.similarity * (found.name == name) for name, found in closest.items()]
    return [kind, f"{hits} of {len(copies)}", min(scores), float(np.median(scores))]


def _hit_rows(songs: dict[str, Audio]) -> Iterator[list[object]]:
    index = SongIndex.build(songs.items())
    for kind, alter in _alterations().items():
        copies = {name: alter(_clip(audio, 20)) for name, audio in songs.items()}
        yield _hit_row(f"20 s, {kind}", index, copies)
        for clip_s in (7, 2):
            cut = {name: _clip(copy, clip_s) for name, copy in copies.items()}
            yield _hit_row(f"{clip_s} s, {kind}", index, cut)
    for duration_s in (20, 7):
        clips = SongIndex.build((name, _clip(song, duration_s)) for name, song in songs.items())
        yield _hit_row(f"whole file, {duration_s} s of it indexed", clips, songs)


def _false_row(kind: str, pairs: Iterable[tuple[SongIndex, Audio]]) -> list[object]:
    found = [_closest(index, audio) for index, audio in pairs]
    n_false = sum(each.is_match for each in found)
    return [kind, f"{n_false} of {len(found)}", max(each.similarity for each in found)]


def _without_music() -> Iterator[Audio]:
    time_s = np.arange(30 * ANALYSIS_RATE) / ANALYSIS_RATE
    white = _rng.normal(0, 0.1, len(time_s))
    tones = [np.sin(2 * np.pi * hz * time_s) for hz in (50, 440, 1_000)]
    brown = scipy.signal.lfilter([0.1], [1, -0.99], white)
    for signal in (0 * white, white, brown, *tones, sum(tones) + white):
        yield signal.astype(np.float32)


def _over_the_same_drums(stem_files: Iterable[Path]) -> Iterator[tuple[SongIndex, Audio]]:
    """Pairs of songs, both given the first one's drum track at the level of all the rest."""
    parts = []
    for path in stem_files:
        mixture, drums = _read(path), _read(path, stream=1)
        rest = mixture - drums
        if min(drums.std(), rest.std()) > 0.1 * mixture.std():
            parts.append((drums / drums.std(), rest / rest.std()))
    for (drums, rest), (_, other) in itertools.pairwise(parts):
        yield SongIndex.build([("", drums + rest)]), drums[: len(other)] + other[: len(drums)]


def _against_the_others(
    files: dict[str, Audio], indexed: dict[str, Audio]
) -> Iterator[tuple[SongIndex, Audio]]:
    """Each file, with an index that lacks its own song."""
    prints = {name: acoustic_fingerprint(audio) for name, audio in indexed.items()}
    for name, audio in files.items():
        others = {other: frames for other, frames in prints.items() if other != name}
        yield SongIndex(list(others.items())), audio


def _false_rows(songs: dict[str, Audio], stem_files: list[Path]) -> Iterator[list[object]]:
    clips = {name: _clip(song, 7) for name, song in songs.items()}
    yield _false_row("songs against other songs", _against_the_others(songs, songs))
    yield _false_row("songs against 7 s of other songs", _against_the_others(songs, clips))
    yield _false_row("7 s clips against other songs", _against_the_others(clips, songs))
    short = {name: _clip(song, 2) for name, song in songs.items()}
    yield _false_row("2 s clips against other songs", _against_the_others(short, songs))
    yield _false_row("songs against 2 s of other songs", _against_the_others(songs, short))
    index = SongIndex.build([*songs.items(), *(("", audio) for audio in _without_music())])
    yield _false_row("silence, noise, tones", ((index, audio) for audio in _without_music()))
    yield _false_row("songs over the very same drum track", _over_the_same_drums(stem_files))


def _print_cost(songs: list[Audio]) -> None:
    """The index holds the songs at other speeds, so that nothing matches."""
    rates = itertools.product((13_000, 14_000, 15_000, 17_000, 18_000), songs)
    index = SongIndex.build(
        ("", np.resize(resample(song, ANALYSIS_RATE, rate), 240 * ANALYSIS_RATE))
        for rate, song in itertools.islice(itertools.cycle(rates), 64)
    )
    time_s = best_time_s(lambda: [index.matches(track_fingerprint([song])) for song in songs])
    speed = sum(map(len, songs)) / ANALYSIS_RATE / time_s
    print(f"Against 64 songs of four minutes: {speed:,.0f} times real time.")


def main() -> None:
    corpus = parser(__doc__).parse_args().corpus
    stem_files = find_audio_files(corpus / "musdb")
    songs = {p.name: _read(p) for p in (*stem_files, *find_audio_files(corpus / "unlabeled"))}
    print(f"A match needs a similarity of {MATCH_SIMILARITY}, for a clip {CLIP_SIMILARITY}.\n")
    print_table(["Copy", "Recognised", "Lowest similarity", "Median"], _hit_rows(songs))
    print()
    print_table(
        ["Not a copy", "False matches", "Highest similarity"], _false_rows(songs, stem_files)
    )
    print()
    _print_cost(list(songs.values()))


if __name__ == "__main__":
    main()
