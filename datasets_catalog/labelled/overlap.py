"""Find the labelled inputs that are, by their sound, songs which must stay unheard.

Two songs are the same if their mixtures match, or if two of their sources do: raw stems add up to
another balance than the released mix has. Answers are kept in the song cache.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from datasets_catalog.audio.acoustic_fingerprint import track_fingerprint
from datasets_catalog.audio.conditioning import to_mono
from datasets_catalog.audio.decoding import read_standard, resample
from datasets_catalog.audio.song_index import SongIndex
from datasets_catalog.base.errors import AudioError, DataError
from datasets_catalog.base.files import digest, printable, read_record, write_record
from datasets_catalog.base.progress import track
from datasets_catalog.base.units import ANALYSIS_RATE, SAMPLE_RATE, Audio, to_samples
from datasets_catalog.labelled.song_cache import CachedSong, SongCache
from datasets_catalog.labelled.songs import Song

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_MATCHING_SOURCES = 2  # one alone can be a loop that both songs use


def songs_among(songs: Sequence[CachedSong], others: Sequence[CachedSong]) -> dict[str, str]:
    """The names of those `songs` that are among `others`, each with its name there."""
    return _matches({song.name: (song.base.name, song) for song in songs}, others)


def without_overlap(
    songs: Sequence[CachedSong], held_out: Sequence[CachedSong], use: str, what: str
) -> list[CachedSong]:
    """`songs` less those that are among `held_out`, with a warning for each.

    `use` is what they are left out of, such as "training", and `what` is what one of `held_out`
    is, such as "test or validation song".
    """
    matches = songs_among(songs, held_out)
    for name, other in matches.items():
        log.warning("%s is left out of %s: by its sound it is the %s %s.", name, use, what, other)
    return [song for song in songs if song.name not in matches]


def load_apart(
    cache: SongCache, train: Sequence[Song], valid: Sequence[Song], test: Sequence[Song]
) -> tuple[list[CachedSong], list[CachedSong]]:
    """The training and the validation songs, less those that a later split holds too.

    A split of nothing but such songs stays, with a warning: that is a trial on one set of songs.
    """
    held_out: list[CachedSong] = []
    with suppress(DataError):  # that no test song can be read is for evaluation to say
        held_out = cache.load(test)
    kept = []
    for split, use, what in (
        (valid, "validation", "test song"),
        (train, "training", "test or validation song"),
    ):
        songs = cache.load(split)
        matches = songs_among(songs, held_out)
        if songs and all(song.name in matches for song in songs):
            log.warning(
                "By its sound, every %s song is a %s (%s). They stay, as no other is left, so "
                "scores will be too high.",
                use,
                what,
                "; ".join(f"{name} is {other}" for name, other in matches.items()),
            )
            kept.append(songs)
        else:
            kept.append(without_overlap(songs, held_out, use, what))
        held_out = held_out + songs
    return kept[1], kept[0]


def files_without_overlap(
    paths: Sequence[Path], held_out: Sequence[CachedSong], cache: SongCache, use: str, what: str
) -> list[Path]:
    """As `without_overlap`, for files of mixtures. One that cannot be read is kept."""
    matches = _matches({str(path): (cache.file_digest(path), path) for path in paths}, held_out)
    for name, other in matches.items():
        name = printable(name)
        log.warning("%s is left out of %s: by its sound it is the %s %s.", name, use, what, other)
    return [path for path in paths if str(path) not in matches]


def _matches(
    inputs: dict[str, tuple[str, CachedSong | Path]], others: Sequence[CachedSong]
) -> dict[str, str]:
    """`inputs` holds, by name, a key of the content and the content."""
    if not others:
        return {}
    by_key = {song.base.name: song for song in others}
    path = others[0].base.with_name(f"overlap-{digest(sorted(by_key))}.json")
    known = read_record(path, FORMAT_VERSION)["matches"] if path.exists() else {}
    if new := [(key, content) for key, content in inputs.values() if key not in known]:
        matcher = _Matcher(list(by_key.values()))
        known |= {key: matcher.match(content) for key, content in track(new, "Comparing songs")}
        write_record(path, {"matches": known}, FORMAT_VERSION)
    return {name: by_key[known[key]].name for name, (key, _) in inputs.items() if known[key]}


class _Matcher:
    """Gives the cache's key of the song that matches."""

    def __init__(self, songs: Sequence[CachedSong]) -> None:
        self._mixtures = SongIndex.build((s.base.name, s.analysis_mixture()) for s in songs)
        self._sources = cache(
            lambda: SongIndex.build((s.base.name, audio) for s in songs for audio in _sources(s))
        )

    def match(self, content: CachedSong | Path) -> str | None:
        if isinstance(content, Path):
            try:
                mono = to_mono(read_standard(content))
            except AudioError:
                return None
            return self._mixtures.match_track(
                track_fingerprint([resample(mono, SAMPLE_RATE, ANALYSIS_RATE)])
            )
        if found := self._mixtures.match_track(track_fingerprint([content.analysis_mixture()])):
            return found
        votes = Counter(
            self._sources().match_track(track_fingerprint([audio])) for audio in _sources(content)
        )
        return next((key for key, n in votes.items() if key and n >= _MATCHING_SOURCES), None)


def _sources(song: CachedSong) -> Iterator[Audio]:
    n_samples = to_samples(song.duration_s, ANALYSIS_RATE)
    return (song.analysis_source(index, 0, n_samples) for index in range(len(song.steps)))
