"""Export rows as audio files with a manifest: excerpts, or stems for another trainer."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from datasets_catalog.audio.writing import Encoding, write_audio
from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.files import check_new, filling, size_text
from datasets_catalog.base.progress import track
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Audio, to_samples
from datasets_catalog.base.user_text import write_spreadsheet
from datasets_catalog.catalog.pseudo_stems import MIXTURE
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.tables import TRACKS
from datasets_catalog.catalog.tracks import OK
from datasets_catalog.export.rows import usable_excerpts
from datasets_catalog.held_out.gate import passing_rows, validation_tracks
from datasets_catalog.labelled.song_cache import CachedSong
from datasets_catalog.labelled.sources import are_source_names, matching_sources

log = logging.getLogger(__name__)

_PCM_BYTES_PER_S = 2 * CHANNELS * SAMPLE_RATE
BYTES_PER_S = {"wav": _PCM_BYTES_PER_S, "flac": 0.55 * _PCM_BYTES_PER_S, "mp3": 40_000}
"""About what one exported file takes."""
SHORTEST_S = 11.0
"""What `demucs` and Music-Source-Separation-Training cut from a song by default."""
_STEPS, _HEADROOM = 1 << 15, 0.99


def export_excerpts(
    catalog: Catalog,
    rows: pd.DataFrame,
    folder: str | Path,
    *,
    audio_format: Literal["flac", "wav", "mp3"] = "flac",
    manifest_format: Literal["parquet", "csv"] = "parquet",
) -> pd.DataFrame:
    """Write `folder`/no_SOURCE/EXCERPT_ID.flac for each row, and write and return the manifest.

    Rejected rows, and those of test or validation songs, stay out. The folder is new or empty, and
    gets nothing unless it gets everything.
    """
    if audio_format not in BYTES_PER_S or manifest_format not in ("parquet", "csv"):
        raise UsageError("Audio is exported as flac, wav or mp3; a manifest as parquet or csv.")
    check_new(folder := Path(folder).expanduser())
    rows = passing_rows(catalog, usable_excerpts(catalog, rows)).reset_index(drop=True)
    if rows.empty:
        raise DataError("No excerpt is chosen, or each is rejected or held out: widen the choice.")
    files = "no_" + rows["source"] + "/" + rows["excerpt_id"] + f".{audio_format}"
    manifest = rows.drop(columns=["audio_path", "audio_start", "file"], errors="ignore")
    manifest.insert(0, "file", files)
    manifest, name = _with_tags(catalog, manifest), f"manifest.{manifest_format}"
    n_bytes = rows["duration_s"].sum() * BYTES_PER_S[audio_format]
    with filling(folder, n_bytes, name, "choose fewer with --sample") as aside:
        for index in track(range(len(rows)), "Exporting"):
            # At the stored level: the original's may pass full scale.
            audio = catalog.audio(row := rows.iloc[index]) * np.float32(row["audio_gain"])
            write_audio(aside / files[index], [audio], SAMPLE_RATE, Encoding(audio_format))
        if manifest_format == "csv":
            write_spreadsheet(manifest, aside / name)
        else:
            manifest.to_parquet(aside / name, index=False)
    return manifest


def _with_tags(catalog: Catalog, rows: pd.DataFrame) -> pd.DataFrame:
    """Add their tracks' tags to rows, and any further columns that a list gave those tracks."""
    if not catalog.has("tracks"):
        return rows
    tracks = catalog.tracks(track_id=rows["track_id"].unique(), status=OK)
    carried = [n for n in tracks if n in ("artist", "title", "genre") or n not in TRACKS.names]
    tags = tracks[["track_id", *(name for name in carried if name not in rows)]]
    return rows.merge(tags, how="left", on="track_id")


def export_stems(
    catalog: Catalog,
    rows: pd.DataFrame,
    folder: Path,
    names: Sequence[str],
    valid: Sequence[CachedSong],
    audio_format: Literal["wav", "flac"],
) -> pd.DataFrame:
    """Write segments as `folder`/train/SEGMENT_ID/NAME.wav, and write and return the manifest.

    The teacher's stems are summed into the sources `names`. `folder`/valid gets the true stems of
    `valid`, or else some tracks' pseudo-stems.
    """
    check_new(folder)
    if len(names) < 2 or not are_source_names(names) or MIXTURE in names:
        raise UsageError("--sources takes two or more distinct names, such as vocals,other.")
    if not (groups := _sums(catalog.stem_sources, names)):
        raise UsageError(
            f"The teacher's stems ({', '.join(catalog.stem_sources)}) do not sum into "
            f"{', '.join(names)}: name some of them, and `other` for the rest."
        )
    if n_short := (rows["duration_s"] < SHORTEST_S).sum():
        log.warning("%d segment(s) under %g s are left out.", n_short, SHORTEST_S)
    if (rows := passing_rows(catalog, rows[rows["duration_s"] >= SHORTEST_S])).empty:
        raise DataError(
            f"No segment of {SHORTEST_S:g} s or more is chosen: widen the choice, or raise "
            "teacher.segment_s and label again."
        )
    valid = [song for song in valid if _sums(list(song.song.parts), names)]
    held_out = [] if valid else validation_tracks(catalog, rows)
    if not valid:
        what = f"the pseudo-stems of {len(held_out)} track(s)" if held_out else "nothing"
        log.warning("No labelled song has the teacher's sources, so valid/ holds %s.", what)
    subsets = rows["track_id"].isin(held_out).map({True: "valid/", False: "train/"})
    rows = rows.assign(folder=subsets + rows["segment_id"])
    duration_s = rows["duration_s"].sum() + sum(song.duration_s for song in valid)
    n_bytes = duration_s * (len(names) + 1) * BYTES_PER_S[audio_format]
    encoding = Encoding(audio_format)
    log.info("The export will take about %s.", size_text(n_bytes))
    way_out = "choose fewer with --sample" + ", use --format flac" * (audio_format == "wav")
    with filling(folder, n_bytes, "manifest.parquet", way_out) as aside:
        (aside / "valid").mkdir()
        silent = set(names)
        tracks = list(rows.sort_values("start_s").groupby("stems_path"))
        for path, own in track(tracks, "Exporting"):
            spans = [(to_samples(r.start_s), to_samples(r.duration_s)) for r in own.itertuples()]
            segments = catalog.stored_stems(path).spans(spans)
            for place, stems in zip(own["folder"], segments, strict=True):
                sounding = _write_song(aside / place, list(stems.values()), groups, encoding)
                silent -= sounding if place.startswith("train/") else set()
        if silent:
            raise DataError(
                f"The teacher hears no {min(silent)} in any of these segments, and a trainer would "
                "search for some for ever: label music that has it."
            )
        for song in valid:
            parts, n_samples = list(song.song.parts), max(song.n_samples, to_samples(SHORTEST_S))
            true = [song.source(index, 0, n_samples) for index in range(len(parts))]
            place = aside / "valid" / song.name.replace("/", "_")
            _write_song(place, true, _sums(parts, names), encoding)
        manifest = _with_tags(catalog, rows.drop(columns="stems_path"))
        manifest.to_parquet(aside / "manifest.parquet", index=False)
    return manifest


def _sums(stems: Sequence[str], names: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """Map each of `names` to the indices of its stems, or give {} unless all of both are used."""
    groups = matching_sources(stems, names)
    n_used = sum(map(len, groups.values()))
    return groups if len(groups) == len(names) and n_used == len(stems) else {}


def _write_song(
    folder: Path, stems: Sequence[Audio], groups: Mapping[str, Sequence[int]], encoding: Encoding
) -> set[str]:
    """Write each group's sum in 16 bits, and their exact mixture. Give the sources that sound."""
    summed = np.stack([np.sum([stems[i] for i in group], 0) for group in groups.values()])
    peak = max(np.abs(summed).max(), np.abs(summed.sum(axis=0)).max())
    scale = _STEPS * _HEADROOM / peak if peak > _HEADROOM else _STEPS
    summed = (np.rint(summed * scale) / _STEPS).astype(np.float32)
    for name, audio in zip([*groups, MIXTURE], [*summed, summed.sum(axis=0)], strict=True):
        write_audio(folder / f"{name}.{encoding.container}", [audio], SAMPLE_RATE, encoding)
    return {name for name, audio in zip(groups, summed, strict=True) if audio.any()}
