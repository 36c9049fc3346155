"""The report's section on what was mined. Its size does not grow with the collection."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import pandas as pd

from datasets_catalog.base.errors import MissingStageError
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.tracks import FAILED, OK
from datasets_catalog.catalog.verdicts import SPAN

from ..config.project import Project

_GROUPS, _TIMELINES, _FAILURES = 12, 40, 100
_EXPLAINED = 2000  # tracks, since finding the reasons reads their curves
_TRACK_COLUMNS = ["track_id", "collection", "path", "duration_s", "artist", "title", "genre"]
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def mined_section(project: Project) -> dict[str, Any]:
    """Sum up the catalog by source, collection and genre, and say why tracks gave nothing."""
    catalog = Catalog(project.workspace.root)
    files = catalog.tracks(columns=[*_TRACK_COLUMNS, "status", "error"])
    tracks = files[files["status"] == OK].set_index("track_id")
    runs = catalog.runs(columns=SPAN, rejected=True)
    runs["end_s"] = runs["start_s"] + runs["duration_s"]
    totals = catalog.summary().groupby("source").sum(numeric_only=True)
    sources = in_order(totals.index, project.settings.data.sources)
    mined_s = runs.groupby(["track_id", "source"])["duration_s"].sum().unstack()
    mined_s = mined_s.reindex(index=tracks.index, columns=sources).fillna(0.0)
    groups = {"Collection": tracks["collection"], "Genre": _genres(tracks["genre"])}
    sample, reasons = tracks.sample(min(len(tracks), _EXPLAINED), random_state=0), pd.DataFrame()
    with suppress(MissingStageError):  # only `extract` records the thresholds that they need
        coverage = catalog.coverage(path=list(sample["path"]))
        reasons = pd.crosstab(coverage["reason"].fillna("mined"), coverage["source"])
    spans, shown = (runs, catalog.verdicts()), sample.head(_TIMELINES).sort_values("path")
    spans = tuple(each[each["track_id"].isin(shown.index)] for each in spans)
    failed = files[files["status"] == FAILED]
    return {
        "statuses": files["status"].value_counts().to_dict(),
        "durations_s": tracks["duration_s"],
        "sources": sources,
        "totals": totals,
        "groups": {name: _grouped(tracks, mined_s, keys) for name, keys in groups.items()},
        "reasons": reasons[in_order(reasons.columns, project.settings.data.sources)],
        "timelines": [
            (track_name(track), track["duration_s"], *(s[s["track_id"] == key] for s in spans))
            for key, track in shown.iterrows()
        ],
        "errors": failed["error"].value_counts(dropna=False),
        "failed": failed.head(_FAILURES).to_dict("records"),
    }


def in_order(names: Sequence[str], sources: Sequence[str]) -> list[str]:
    """Sort `names` as `sources` orders them. The rest, which another miner may know, come last."""
    return [s for s in sources if s in names] + sorted(set(names) - set(sources))


def plain_text(value: object, most: int = 300) -> str:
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


def _grouped(tracks: pd.DataFrame, mined_s: pd.DataFrame, keys: pd.Series) -> list[tuple]:
    """Total the tracks, the music and each source's mined seconds for the largest groups of `keys`.

    Each row starts with its group's name. The last one holds all the smaller groups.
    """
    music = tracks["duration_s"].groupby(keys).agg(["size", "sum"])
    totals = pd.concat([music, mined_s.groupby(keys).sum()], axis=1)
    totals = totals.sort_values("sum", ascending=False, kind="stable")
    rows, rest = list(totals.head(_GROUPS).itertuples()), totals.iloc[_GROUPS:]
    return rows + [(f"{len(rest):,} more", *rest.sum())] * (not rest.empty)
