"""What all exports share: their folder, their room on the disk, and their tracks' tags."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from datasets_catalog.audio.writing import Encoding, write_audio
from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.files import (
    check_new,
    filling,
    size_text,
)
from datasets_catalog.base.progress import track
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio, Seconds, to_samples
from datasets_catalog.base.user_text import write_spreadsheet
from datasets_catalog.catalog.pseudo_stems import MIXTURE
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.tables import TRACKS
from datasets_catalog.catalog.tracks import OK
from datasets_catalog.held_out.gate import held_out_tracks
from datasets_catalog.labelled.song_cache import CachedSong
from datasets_catalog.labelled.songs import source_of

_TAGS = ["artist", "title", "genre"]
_PCM_BYTES_PER_S = 2 * CHANNELS * SAMPLE_RATE
BYTES_PER_S = {"wav": _PCM_BYTES_PER_S, "flac": 0.55 * _PCM_BYTES_PER_S, "mp3": 40_000}
"""About what one exported file takes."""


def usable_excerpts(catalog: Catalog, rows: pd.DataFrame) -> pd.DataFrame:
    """`Catalog.current_excerpts`, each once, and with names that are safe as those of files."""
    rows = catalog.current_excerpts(rows).astype({"excerpt_id": str}).drop_duplicates("excerpt_id")
    if (rows["source"] + rows["excerpt_id"]).str.contains(r"[/\\]").any():
        raise DataError(
            "A source or an excerpt_id holds a slash: keep those as the catalog has them."
        )
    return rows


def with_tags(catalog: Catalog, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with their tracks' tags, and with any further columns of a list of tracks."""
    if not catalog.has("tracks"):
        return rows
    tracks = catalog.tracks(track_id=rows["track_id"].unique(), status=OK)
    carried = [name for name in tracks if name in _TAGS or name not in TRACKS.names]
    tags = tracks[["track_id", *(name for name in carried if name not in rows)]]
    return rows.merge(tags, how="left", on="track_id")


def export_excerpts(
    catalog: Catalog,
    rows: pd.DataFrame,
    folder: str | Path,
    *,
    audio_format: Literal["flac", "wav", "mp3"] = "flac",
    manifest_format: Literal["parquet", "csv"] = "parquet",
) -> pd.DataFrame:
    """Write `folder`/no_SOURCE/EXCERPT_ID.flac for each row that is not rejected.

    The folder is new or empty, and gets nothing unless it gets everything. The result is the
    manifest, which is written there too.
    """
    if audio_format not in ("flac", "wav", "mp3") or manifest_format not in ("parquet", "csv"):
        raise UsageError("Audio is exported as flac, wav or mp3; a manifest as parquet or csv.")
    check_new(folder := Path(folder).expanduser())
    if (rows := usable_excerpts(catalog, rows).reset_index(drop=True)).empty:
        raise DataError("No excerpt is chosen, or each is rejected: widen the choice.")
    files = "no_" + rows["source"] + "/" + rows["excerpt_id"] + f".{audio_format}"
    manifest = rows.drop(columns=["audio_path", "audio_start", "file"], errors="ignore")
    manifest.insert(0, "file", files)
    manifest, name = with_tags(catalog, manifest), f"manifest.{manifest_format}"
    n_bytes = rows["duration_s"].sum() * BYTES_PER_S[audio_format]
    with filling(folder, n_bytes, name, "choose fewer with --sample") as aside:
        for index in track(range(len(rows)), "Exporting"):
            row = rows.iloc[index]
            # At the stored level: the original's may pass full scale.
            audio = catalog.audio(row) * np.float32(row["audio_gain"])
            write_audio(aside / files[index], [audio], SAMPLE_RATE, Encoding(audio_format))
        if manifest_format == "csv":
            write_spreadsheet(manifest, aside / name)
        else:
            manifest.to_parquet(aside / name, index=False)
    return manifest


log = logging.getLogger(__name__)

SHORTEST_S = 11.0
"""What those trainers cut from a song by default."""
_STEPS = 1 << 15
_HEADROOM = 0.99
_MANIFEST = "manifest.parquet"


class Exported(NamedTuple):
    """One file of each song."""

    source: str
    """What tacet calls it."""
    stems: Sequence[str]
    """The teacher's stems that sum to it."""


def export_bytes(duration_s: Seconds, n_sources: int, audio_format: str = "wav") -> float:
    return duration_s * (n_sources + 1) * BYTES_PER_S[audio_format]


def export_stems(
    catalog: Catalog,
    rows: pd.DataFrame,
    folder: Path,
    files: Mapping[str, Exported],
    valid: Sequence[CachedSong] = (),
    audio_format: Literal["wav", "flac"] = "wav",
) -> pd.DataFrame:
    """Write `folder`/train/SEGMENT_ID/NAME.wav for each of `files`, and give the manifest.

    `folder`/valid gets the real stems of `valid`, or else some tracks' pseudo-stems. The folder is
    new or empty, and gets nothing unless it gets everything.
    """
    check_new(folder)
    rows, sources = _long_enough(rows), [file.source for file in files.values()]
    valid = [song for song in valid if _can_give(song, sources)]
    held_out = [] if valid else held_out_tracks(catalog, rows)
    if not valid:
        what = f"the pseudo-stems of {len(held_out)} track(s)" if held_out else "nothing"
        log.warning("No labelled song has the teacher's sources, so valid/ holds %s.", what)
    subsets = rows["track_id"].isin(held_out).map({True: "valid/", False: "train/"})
    manifest = rows.drop(columns="stems_path").assign(folder=subsets + rows["segment_id"])
    duration_s = rows["duration_s"].sum() + sum(song.duration_s for song in valid)
    n_bytes, encoding = export_bytes(duration_s, len(files), audio_format), Encoding(audio_format)
    log.info("The export will take about %s.", size_text(n_bytes))
    way_out = "choose fewer with --sample" + ", use --format flac" * (audio_format == "wav")
    with filling(folder, n_bytes, _MANIFEST, way_out) as aside:
        (aside / "valid").mkdir()
        heard: set[str] = set()
        for index, stems in _segments(catalog, rows):
            summed = {n: np.sum([stems[s] for s in file.stems], 0) for n, file in files.items()}
            sounding = _write_song(aside / manifest["folder"][index], summed, encoding)
            heard |= sounding if subsets[index] == "train/" else set()
        if silent := [name for name in files if name not in heard]:
            raise DataError(
                f"The teacher hears no {silent[0]} in any of these segments, and a trainer would "
                "search for some for ever: label music that has it."
            )
        for song in valid:
            real = dict(zip(files, _summed(song, sources), strict=True))
            _write_song(aside / "valid" / song.name.replace("/", "_"), real, encoding)
        (manifest := with_tags(catalog, manifest)).to_parquet(aside / _MANIFEST, index=False)
    return manifest


def _long_enough(rows: pd.DataFrame) -> pd.DataFrame:
    long = rows[rows["duration_s"] >= SHORTEST_S].reset_index(drop=True)
    if long.empty:
        raise DataError(
            f"No segment of {SHORTEST_S:g} s or more is chosen: widen the choice, or raise "
            "teacher.segment_s and label again."
        )
    if short := len(rows) - len(long):
        log.warning("%d segment(s) under %g s are left out.", short, SHORTEST_S)
    return long


def _can_give(song: CachedSong, sources: Sequence[str]) -> bool:
    return {source_of(name, sources) for name in song.song.parts} == set(sources)


def _summed(song: CachedSong, sources: Sequence[str]) -> list[Audio]:
    """The song's stems as `sources`, with silence after them if it is too short."""
    n_samples = max(song.n_samples, to_samples(SHORTEST_S))
    owners = [source_of(name, sources) for name in song.song.parts]
    return [
        np.sum([song.source(i, 0, n_samples) for i, o in enumerate(owners) if o == source], 0)
        for source in sources
    ]


def _segments(catalog: Catalog, rows: pd.DataFrame) -> Iterator[tuple[int, dict[str, Audio]]]:
    for stems_path, own in track(list(rows.groupby("stems_path")), "Exporting"):
        own = own.sort_values("start_s")
        spans = [(to_samples(r.start_s), to_samples(r.duration_s)) for r in own.itertuples()]
        yield from zip(own.index, catalog.stored_stems(stems_path).spans(spans), strict=True)


def _write_song(folder: Path, stems: Mapping[str, Audio], encoding: Encoding) -> set[str]:
    """In 16 bits, with a mixture that is their exact sum. Give the sources that are not silent."""
    stacked = np.stack(list(stems.values()))
    peak = max(np.abs(stacked).max(), np.abs(stacked.sum(axis=0)).max())
    scale = _STEPS * _HEADROOM / peak if peak > _HEADROOM else _STEPS
    stacked = (np.rint(stacked * scale) / _STEPS).astype(np.float32)
    for name, audio in zip([*stems, MIXTURE], [*stacked, stacked.sum(axis=0)], strict=True):
        write_audio(folder / f"{name}.{encoding.container}", [audio], SAMPLE_RATE, encoding)
    return {name for name, audio in zip(stems, stacked, strict=True) if audio.any()}
