"""What it costs to add a few tracks to a large catalog, beside what they cost in an empty one.

Mining the large catalog would take hours. So a few clips are mined, and their curves, files
and audio are repeated under new ids and paths, in the product's own layout.
"""

import itertools
import os
import shutil
from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.common import print_table
from benchmarks.extraction_runs import (
    cached,
    extraction_parser,
    fresh_workspace,
    measure_extract,
    miner_options,
    mp3_collection,
)
from datasets_catalog.base.files import digest
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.stores import read_sounds, write_sounds
from datasets_catalog.catalog.tables import Update, fingerprint_of, part_path, read_file
from datasets_catalog.catalog.tracks import OK, Track, read_tracks, tracks_state, write_tracks

_CLIP_S, _CLIPS = 30, 31
# The last file is just short of the size at which new tracks start another: the dearest case.
_PER_FILE, _IN_LAST_FILE = 11_000, 5_000


def _linked_tracks(music: Path, clips: Sequence[Track], count: int) -> list[Track]:
    tracks = []
    for number in range(count):
        clip, album = clips[number % len(clips)], music / f"Album {number // 12:05d}"
        album.mkdir(exist_ok=True)
        os.link(clip.path, path := f"{album}/{number:06d} A song's title.mp3")
        tracks.append(replace(clip, track_id=digest(number), path=path))
    return tracks


def _repeated(rows: pa.Table, clips: Sequence[Track], tracks: Sequence[Track]) -> pa.Table:
    """Return each clip's row of `activity` for each track that is its link, under that one's id."""
    ids = rows["track_id"].to_pylist()
    places = {clip.mtime_ns: ids.index(clip.track_id) for clip in clips}
    rows = rows.take([places[track.mtime_ns] for track in tracks])
    return rows.set_column(0, "track_id", pa.array([track.track_id for track in tracks]))


def _large_catalog(options: Namespace, miner: Sequence[str]) -> Path:
    """Return a folder with `music` and its workspace `ws`, which are made on the first call."""
    root = options.scratch / f"{options.tracks}-tracks"

    def fill(_: Path) -> None:
        shutil.rmtree(root, ignore_errors=True)
        music = shutil.copytree(mp3_collection(options, _CLIPS, _CLIP_S), root / "music")
        for number, path in enumerate(music.rglob("*.mp3"), 1):
            os.utime(path, (number, number))  # by this a link's clip is known
        measure_extract(root / "ws", music, miner)
        workspace = Workspace(root / "ws")
        clips = [track for track in read_tracks(workspace).values() if track.status == OK]
        tracks = _linked_tracks(music, clips, options.tracks - len(clips))
        last = max(0, len(tracks) - _IN_LAST_FILE)
        starts = [*range(0, last, _PER_FILE), last, len(tracks)]
        groups = [tracks[a:b] for a, b in itertools.pairwise(starts)]
        groups[0] += clips
        rows = read_file(first := part_path(workspace.catalog / "activity"))
        with closing(Update()) as update:
            for number, group in enumerate(groups):
                path = part_path(first.parent, number)
                with update.writing(path, rows.schema, fingerprint_of(first)) as writer:
                    for start in range(0, len(group), 1000):
                        writer.add(_repeated(rows, clips, group[start : start + 1000]))
            write_tracks(workspace, update, tracks + clips, {}, tracks_state(workspace))
            update.commit()
        sounds, rng = read_sounds(workspace), np.random.default_rng(0)
        own = {clip.mtime_ns: sounds[clip.track_id] for clip in clips}
        audio = {c.mtime_ns: list(workspace.audio.glob(f"*/{c.track_id}-*")) for c in clips}
        for track in tracks:
            sketch = rng.bytes(len(own[track.mtime_ns].sketch))  # each is a recording of its own
            key = track.track_id
            sounds[key] = own[track.mtime_ns]._replace(sketch=sketch, recording_id=key)
            (shard := workspace.audio / key[:2]).mkdir(exist_ok=True)
            for path in audio[track.mtime_ns]:
                os.link(path, f"{shard}/{key}{path.name[16:]}")
        write_sounds(workspace, sounds)
        measure_extract(root / "ws", music, miner)  # it builds `runs` and `excerpts`

    cached(root.with_name(f"{root.name}-done"), fill)
    return root


def main() -> None:
    arguments = extraction_parser(__doc__, ["added", "unchanged"])
    arguments.add_argument("--tracks", type=int, default=200_000, help="of 30 s, in the catalog")
    arguments.add_argument("--added", type=int, default=100)
    options = arguments.parse_args()
    miner = miner_options(options, "detector", _CLIP_S)
    root = _large_catalog(options, miner)
    if options.inputs_only:
        return
    # Of a length that no earlier run has had, so that they are new to the catalog.
    number = len(list(root.glob("music/new-*"))) + 1
    new = mp3_collection(options, options.added, _CLIP_S + number / 10)
    runs = {f"{options.added} tracks alone": measure_extract(fresh_workspace(options), new, miner)}
    shutil.copytree(new, root / "music" / f"new-{number}")
    names = {"added": f"The same, added to {options.tracks}", "unchanged": "Again, with no change"}
    for part in options.parts:
        runs[names[part]] = measure_extract(root / "ws", root / "music", miner)
    print_table(
        ["", "Wall s", "CPU s", "Main process, MB"],
        [[name, run.wall_s, run.cpu_s, round(run.main_mb)] for name, run in runs.items()],
    )


if __name__ == "__main__":
    main()
