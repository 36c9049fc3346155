"""The report's section on what was mined. Its size does not grow with the collection."""

import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import pandas as pd

from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.tracks import FAILED, OK
from datasets_catalog.catalog.verdicts import SPAN

from ..config.project import Project

_GROUPS = 12
_TIMELINES = 40
_TIMELINE_STEPS = 500
_FAILURES = 100
_REASONS = 8
_TRACK_COLUMNS = ["track_id", "collection", "path", "duration_s", "artist", "title", "genre"]
_MAX_CHARACTERS = 300
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def mined_section(project: Project) -> dict[str, Any]:
    """Sum up the catalog by source, collection and genre, with some timelines and failures."""
    catalog = Catalog(project.workspace.root)
    files = catalog.tracks(columns=[*_TRACK_COLUMNS, "status", "error"])
    tracks = files[files["status"] == OK].set_index("track_id")
    failed = files[files["status"] == FAILED]
    runs = catalog.runs(columns=SPAN, rejected=True)
    totals = catalog.summary().groupby("source").sum(numeric_only=True)
    sources = in_order(totals.index, project.settings.data.sources)
    by_track_s = runs.groupby(["track_id", "source"])["duration_s"].sum().unstack()
    by_track_s = by_track_s.reindex(index=tracks.index, columns=sources).fillna(0.0)
    music_s = tracks["duration_s"].sum()
    unit, unit_s = ("hours", 3600) if totals["hours"].sum() >= 1 else ("minutes", 60)
    groups = {"Collection": tracks["collection"], "Genre": _genres(tracks["genre"])}
    shown = tracks.sample(min(len(tracks), _TIMELINES), random_state=0).sort_values("path")
    return {
        "statuses": files["status"].value_counts().to_dict(),
        "n_tracks": len(tracks),
        "music_s": music_s,
        "unit": unit,
        "unit_s": unit_s,
        "sources": sources,
        "totals": totals.to_dict("index"),
        "groups": {name: _grouped(tracks, by_track_s, keys) for name, keys in groups.items()},
        "timelines": _timelines(shown, runs, catalog.verdicts()),
        "n_failed": len(failed),
        "failed": failed.head(_FAILURES).to_dict("records"),
        "reasons": failed["error"].value_counts().head(_REASONS).to_dict(),
    }


def in_order(names: Sequence[str], sources: Sequence[str]) -> list[str]:
    """Sort `names` as `sources` orders them. The rest, which another miner may know, come last."""
    return [s for s in sources if s in names] + sorted(set(names) - set(sources))


def plain_text(value: object, most: int = _MAX_CHARACTERS) -> str:
    """Shorten a user's text, and replace the characters that could reorder what follows it."""
    text = _UNPRINTABLE.sub("\ufffd", str(value))
    half = most // 2
    return text if len(text) <= most else f"{text[:half]}…{text[-half:]}"


def track_name(track: pd.Series) -> str:
    """Name a track by its artist and title, or by its file name if it has no title."""
    artist, title = (t.strip() if isinstance(t, str) else "" for t in track[["artist", "title"]])
    return " – ".join(filter(None, (artist, title))) if title else PurePath(track["path"]).name


def _genres(tags: pd.Series) -> pd.Series:
    """Give genre tags that differ only in case or padding the commonest of their spellings."""
    tags = tags.fillna("").astype(str).str.strip().replace("", "(no tag)")
    spellings = {tag.lower(): tag for tag in reversed(tags.value_counts().index)}
    return tags.map(lambda tag: spellings[tag.lower()])


def _grouped(tracks: pd.DataFrame, by_track_s: pd.DataFrame, keys: pd.Series) -> list[dict]:
    """Total the music and the mined seconds by `keys`: the largest groups, then all the rest."""
    music = tracks["duration_s"].groupby(keys).agg(["size", "sum"])
    mined_s = by_track_s.groupby(keys).sum()
    names = music.sort_values("sum", ascending=False, kind="stable").index
    rows = [(name, [name]) for name in names[:_GROUPS]]
    if len(rest := names[_GROUPS:]):
        rows.append((f"{len(rest):,} more", rest))
    return [
        {
            "name": name,
            "n_tracks": music.loc[members, "size"].sum(),
            "music_s": music.loc[members, "sum"].sum(),
            "mined_s": mined_s.loc[members].sum().to_dict(),
        }
        for name, members in rows
    ]


def _timelines(tracks: pd.DataFrame, runs: pd.DataFrame, verdicts: pd.DataFrame) -> list[dict]:
    """Give each track's name and length, with the bars of its silent runs and its rejections."""
    runs = runs[runs["track_id"].isin(tracks.index)]
    runs = runs.assign(end_s=runs["start_s"] + runs["duration_s"])
    return [
        {
            "name": track_name(track),
            "duration_s": track["duration_s"],
            "steps": _TIMELINE_STEPS,
            "runs": _bars(runs[runs["track_id"] == track_id], track["duration_s"]),
            "rejected": _bars(verdicts[verdicts["track_id"] == track_id], track["duration_s"]),
        }
        for track_id, track in tracks.iterrows()
    ]


def _bars(spans: pd.DataFrame, track_s: float) -> dict[str, list[list[int]]]:
    """Turn spans into each source's [start, stop] in a timeline's steps, joining any that meet."""
    bars: dict[str, list[list[int]]] = {}
    for span in spans.sort_values("start_s").itertuples():
        start, stop = (
            round(min(1, t / track_s) * _TIMELINE_STEPS) for t in (span.start_s, span.end_s)
        )
        lane, stop = bars.setdefault(span.source, []), max(stop, start + 1)
        if lane and start <= lane[-1][1]:
            lane[-1][1] = max(lane[-1][1], stop)
        else:
            lane.append([start, stop])
    return bars
