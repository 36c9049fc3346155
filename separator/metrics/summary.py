"""Summarise folders of museval's JSON as the table that papers print."""

import logging
import lzma
import math
import re
import statistics
import tarfile
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd

from datasets_catalog.base.errors import DataError
from datasets_catalog.base.files import printable
from datasets_catalog.base.units import Decibels
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.metrics.scores import TrackScores, finite_median, parse_scores

log = logging.getLogger(__name__)

_ALL_TITLES = {"all_mean": "All (mean)", "all_median": "All (median)"}
_SUBSETS = ("test", "train", "valid")
_MAX_FILE_BYTES = 1 << 27
_JSON_NAME = re.compile(r"(?!\._).*\.json", re.IGNORECASE | re.DOTALL)


def track_medians(folder: Path, metric: str = "SDR") -> pd.DataFrame:
    """Read one system's medians over frames, with a row per track and a column per source."""
    systems, _ = _systems_in(folder, metric)
    if len(systems) > 1:
        raise DataError(f"{folder} holds several sets of scores: choose from {', '.join(systems)}.")
    return next(iter(systems.values()))


def read_systems(paths: Sequence[Path], metric: str) -> tuple[dict[str, pd.DataFrame], int]:
    """Read the systems in several places, warn if they cannot be compared, and count bad files."""
    found = {path: _systems_in(path, metric) for path in paths}
    names = [name for systems, _ in found.values() for name in systems]
    medians = {
        name if names.count(name) == 1 else f"{name} ({path})": tracks
        for path, (systems, _) in found.items()
        for name, tracks in systems.items()
    }
    if len({frozenset(tracks.index) for tracks in medians.values()}) > 1:
        counts = ", ".join(f"{name} on {len(tracks)}" for name, tracks in medians.items())
        log.warning("The rows were not scored on the same tracks: %s.", counts)
    for name in (name for name, tracks in medians.items() if tracks.isna().all(axis=None)):
        log.warning("The files of %s hold no %s.", name, metric)
    return medians, sum(n_bad for _, n_bad in found.values())


def _systems_in(path: Path, metric: str) -> tuple[dict[str, pd.DataFrame], int]:
    """Read the `track_medians` of each system in a folder or tar archive, and count bad files.

    Each folder of JSON files is a system. Subsets are never pooled: `NAME/test` is called `NAME`,
    and `NAME/train` keeps that name.
    """
    systems: dict[str, dict[str, TrackScores]] = {}
    n_bad = 0
    for file, content in _json_files(path):
        try:
            scores = parse_scores(content, file)
        except DataError as error:
            log.warning("%s It is left out.", error)
            n_bad += 1
            continue
        track = unicodedata.normalize("NFC", file.stem)  # macOS spells accents otherwise
        systems.setdefault(_system_name(file.parent, path), {})[track] = scores
    if not systems:
        raise DataError(f"There are no scores in {path}: `tacet score` writes them.")
    return {name: medians_of(systems[name], metric) for name in sorted(systems)}, n_bad


def summarize(medians: pd.DataFrame) -> dict[str, Decibels]:
    """Give each source's median over tracks, and both meanings of "All".

    "all_mean" is the mean of the sources' medians, as in recent papers. "all_median" is the median
    of all tracks and sources together, as in the 2019 paper. Both pass over what is NaN.
    """
    by_source = {str(source): finite_median(medians[source]) for source in medians}
    scored = [value for value in by_source.values() if math.isfinite(value)]
    return {
        **by_source,
        "all_mean": statistics.fmean(scored) if scored else math.nan,
        "all_median": finite_median(medians.to_numpy().ravel()),
    }


def left_out(medians: pd.DataFrame) -> dict[str, list[str]]:
    """List, by source, the tracks that have no score, which `summarize` passes over."""
    return {
        str(source): [str(track) for track, value in column.items() if not math.isfinite(value)]
        for source, column in medians.items()
    }


def with_tracks(medians: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Add a row of NaN for each of the tracks `names` that has no row."""
    tracks = [*medians.index, *(unicodedata.normalize("NFC", name) for name in names)]
    return medians.reindex(list(dict.fromkeys(tracks)))


def gaps_text(medians: pd.DataFrame) -> str:
    """Name the songs that have no score for some source, or give "" if all have one."""
    sources_by_gap: dict[tuple[str, ...], list[str]] = {}
    for source, gap in left_out(medians).items():
        sources_by_gap.setdefault(tuple(gap), []).append(source)
    sentences = []
    for songs, sources in sources_by_gap.items():
        count = f"For {', '.join(sources)}: {len(medians) - len(songs)} of {_songs(medians)}"
        names = ", ".join(f'"{_cell(song)}"' for song in songs)
        sentences.append(f"{count}; no score for {names}." if songs else f"{count}.")
    return " ".join(sentences) if any(sources_by_gap) else ""


def log_coverage(medians: dict[str, pd.DataFrame]) -> None:
    """Say on which songs the rows of a table rest. Rows that rest on the same share a line."""
    rows: dict[tuple[int, str], list[str]] = {}
    for name, tracks in medians.items():
        gaps, whole = gaps_text(tracks), f"Each figure rests on {_songs(tracks)}."
        line = (logging.WARNING, gaps) if gaps else (logging.INFO, whole)
        rows.setdefault(line, []).append(name)
    for (level, text), names in rows.items():
        log.log(level, "%s%s", f"{', '.join(names)}. " if len(rows) > 1 else "", text)


def _songs(medians: pd.DataFrame) -> str:
    """Count a table's songs in words, as "1 song" or "50 songs"."""
    return f"{len(medians)} song{'s' * (len(medians) != 1)}"


def format_table(rows: Mapping[str, Mapping[str, Decibels]]) -> str:
    """Lay `summarize`'s results out as a Markdown table, with one row per system."""
    columns = list(dict.fromkeys([*_ALL_TITLES, *(key for row in rows.values() for key in row)]))
    return markdown_table(
        ["", *(_ALL_TITLES.get(column, column) for column in columns)],
        [[name, *(row.get(column, math.nan) for column in columns)] for name, row in rows.items()],
    )


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> str:
    """Format an aligned Markdown table. Numbers get two decimals, and NaN a dash."""
    lines = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    padded = ([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in padded)


def _cell(value: str | float) -> str:
    """Format a number or a user's text as one cell of a Markdown table."""
    if isinstance(value, str):
        text = printable(value).replace("|", "\\|")
        return "".join(" " if character < " " else character for character in text)
    return "-" if math.isnan(value) else f"{value:.2f}"


def medians_of(tracks: Mapping[str, TrackScores], metric: str) -> pd.DataFrame:
    """Tabulate the medians over frames, with a row per track and a column per source."""
    medians = {track: scores.median(metric) for track, scores in tracks.items()}
    frame = pd.DataFrame.from_dict(medians, orient="index", dtype=float).sort_index()
    if "other" in frame:  # Then the accompaniment is a sum of sources, not one more.
        frame = frame.drop(columns="accompaniment", errors="ignore")
    if set(frame) == set(DEFAULT_SOURCES):
        frame = frame[list(DEFAULT_SOURCES)]
    return frame.rename_axis("track")


def _system_name(folder: Path, root: Path) -> str:
    """Name the system whose scores are in `folder`: `NAME/test` is called `NAME`."""
    whole = (root.resolve() / folder.relative_to(root)).parts
    parts = folder.relative_to(root).parts
    if len(parts) < 2 and whole[-1] in _SUBSETS:
        parts = whole[-2:]
    return "/".join(parts[:-1] if parts[-1:] == ("test",) else parts) or whole[-1]


def _json_files(path: Path) -> Iterator[tuple[Path, bytes]]:
    """Yield each JSON file below a folder or within a tar archive, with its content."""
    if path.is_dir():
        files = (file for file in sorted(path.rglob("*")) if _JSON_NAME.fullmatch(file.name))
        yield from ((file, file.read_bytes()) for file in files if file.is_file())
        return
    try:
        with tarfile.open(path) as archive:
            for member in filter(tarfile.TarInfo.isfile, archive):
                file = path / member.name.lstrip("/")
                if _JSON_NAME.fullmatch(file.name) and (content := archive.extractfile(member)):
                    yield file, content.read(_MAX_FILE_BYTES)
    except (OSError, tarfile.TarError, EOFError, lzma.LZMAError) as error:
        raise DataError(f"{path} is neither a folder nor an intact tar archive.") from error
