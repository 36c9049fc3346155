"""A snapshot's README: what it holds, how that was made, and how to read it."""

import re
from collections.abc import Iterator, Mapping

import pandas as pd

from datasets_catalog.base.files import size_text
from datasets_catalog.catalog.pseudo_stems import sources_of
from datasets_catalog.catalog.snapshot_record import SnapshotRecord

_READING = """\
## Reading it

With tacet, `tacet verify FOLDER` checks it and `tacet train WORKSPACE --data FOLDER` trains on it.
`tacet_demucs.Catalog(FOLDER)` and `tacet_demucs.RemixDataset(FOLDER)` read it from Python.

Without tacet, `pandas.read_parquet("catalog/NAME")` reads each table, and the files in `shards/`
are WebDataset tars:

- A sample of `excerpts-*.tar` is a stretch of a track (`flac`), and the excerpts in it (`json`).
  An excerpt starts at the sample `audio_start`. Divide by `audio_gain` for the original level.
- A sample of `stems-*.tar` is a track's original file (`mixture.*`), a file for each source but
  one, and the chosen segments (`json`). Divide the sources by `gain` in `segments.json`, if it has
  one. The source with no file is the mixture, at 44.1 kHz, less the others. `index.json` is only
  for tacet.

`snapshot.json` has the settings, and each file's SHA-256.

## Rights

The audio comes from a private collection, and stays under the terms of its owners.
"""


def card_text(record: SnapshotRecord, tables: Mapping[str, pd.DataFrame]) -> str:
    size = size_text(sum(file["bytes"] for file in record.files.values()))
    lines = [
        f"# Snapshot {record.id}",
        "",
        f"A frozen data set for music source separation, made by tacet from "
        f"{len(tables['tracks']):,} track(s). It takes {size}.",
        "",
    ]
    if "excerpts" in tables:
        lines += [*_excerpts(record, tables["excerpts"]), ""]
    if (rows := tables.get("segments")) is not None:
        lines += [
            "## Pseudo-stems",
            "",
            f"{len(rows):,} segments, {rows['duration_s'].sum() / 3600:.2f} hours in all, are "
            f"model-labelled by {_plain(record.teacher.get('name', 'a teacher'))} as "
            f"{_plain(', '.join(sources_of(list(rows))))}. They are estimates, and not true stems. "
            f"Their mean confidence is {rows['confidence'].mean():.2f}.",
            "",
        ]
    return "\n".join([*lines, _READING])


def _excerpts(record: SnapshotRecord, rows: pd.DataFrame) -> Iterator[str]:
    miner = _plain(record.miner.get("name", "a miner"))
    yield from (
        "## Excerpts",
        "",
        f"In each, one source is taken to be silent. Mined by: {miner}.",
        "",
    )
    yield "| Without | Excerpts | Tracks | Purity, with its 95% interval |"
    yield "|---|---|---|---|"
    for source, own in rows.groupby("source"):
        purities = (
            "{purity:.2f} ({low:.2f} to {high:.2f}), ".format(**each) + _plain(each["from"])
            for each in record.purity.get(source, [])
        )
        measured = "; ".join(purities) or "not measured"
        yield f"| {_plain(source)} | {len(own):,} | {own['track_id'].nunique():,} | {measured} |"


def _plain(text: object) -> str:
    """Names are the user's text, and must not become Markdown or HTML."""
    return re.sub(r"[\\`*\[\]<>|&]", r"\\\g<0>", " ".join(str(text).split()))
