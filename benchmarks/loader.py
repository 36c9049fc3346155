"""What one core loads, and how a student's start and a snapshot's opening grow with the data.

Batches are the `gpu` preset's. The large collections are the workspace's own tracks over and over,
as links under new ids.
"""

import multiprocessing
import resource
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import pyarrow as pa
import torch
from tacet_demucs.flows.config.project import Project

from benchmarks.common import best_time_s, parser, print_table, settings_of
from datasets_catalog.base.files import digest
from datasets_catalog.base.memory import reuse_freed_memory
from datasets_catalog.catalog.pseudo_stems import segments_schema
from datasets_catalog.catalog.tables import part_path, write_table
from separator import RemixDataset
from separator.train.data.batches import Batches, finished_targets
from separator.train.data.excerpts import excerpt_pools
from separator.train.data.rows import choose_segments, rows_id
from separator.train.data.sampler import Material
from separator.train.data.stored_songs import pseudo_songs
from tacet_demucs import Catalog, export_snapshot

_STEPS, _ROWS = 6, 100_000


def speeds(project: Project, musdb: Path) -> dict[str, float]:
    """Seconds of examples per second, without what the training device computes."""
    catalog, songs = Catalog(project.workspace.root), project.cache.load(project.splits.train)
    pseudo = list(pseudo_songs(catalog, catalog.segments()).values())

    def speed(material: Material, *assignments: str, finish: bool = False) -> float:
        settings = settings_of("gpu", assignments).separator
        batches, share = Batches(material, material.sources, settings), range(settings.batch_size)

        def load() -> None:
            for step in range(_STEPS):
                if material.pools:
                    batch = batches.remixed(batches.sampler.remixed_sources[0], step, share)
                else:
                    batch = batches.supervised(step, share)
                if finish:
                    finished_targets(batch).sum(dim=1)

        length_s = settings.remix.excerpt_s if material.pools else settings.extract_s
        return _STEPS * len(share) * length_s / best_time_s(load, 2)

    pools = excerpt_pools(catalog, catalog.excerpts(), settings_of("gpu", []).separator.remix)
    data = RemixDataset(catalog, musdb, 10.0, excerpts=catalog.excerpts().head(0))
    n_items = 16 * _STEPS
    public_s = best_time_s(lambda: [data[i % len(data)] for i in range(n_items)], 2)
    return {
        "Labelled songs": speed(Material(songs)),
        "The remix step": speed(Material(songs, (), pools)),
        "A student": speed(Material(songs, pseudo)),
        "A student with no labelled songs": speed(Material((), pseudo)),
        "A student of `htdemucs`, with pitch and tempo changes": speed(
            Material(songs, pseudo), "separator.model=htdemucs"
        ),
        "A student, with mixtures": speed(Material(songs, pseudo), finish=True),
        "`RemixDataset`, of the same material": n_items * 10.0 / public_s,
    }


def repeated_stems(source: Catalog, root: Path, hours: float) -> None:
    """A workspace's `segments` table and pseudo-stems, with so many hours."""
    rows, copies = source.segments(), []
    tracks = [own for _, own in rows.groupby("track_id")]
    while hours > 0:
        own, new = tracks[len(copies) % len(tracks)], digest(len(copies))
        (folder := root / "pseudo-stems" / new).mkdir(parents=True)
        for path in (source.root / own["stems_path"].iloc[0]).iterdir():
            (folder / path.name).symlink_to(path)
        ids = new + own["segment_id"].str[len(new) :]
        copies.append(own.assign(track_id=new, segment_id=ids, stems_path=f"pseudo-stems/{new}"))
        hours -= own["duration_s"].sum() / 3600
    table = pa.Table.from_pandas(pd.concat(copies), segments_schema(source.stem_sources))
    write_table(part_path(root / "catalog" / "segments"), table)


def student_start(root: Path) -> None:
    """All that `train` does with the collection before its first step."""
    catalog, settings = Catalog(root), settings_of("gpu", []).separator
    rows_id(rows := choose_segments(catalog, None))
    material = Material((), list(pseudo_songs(catalog, rows).values()))
    Batches(material, material.sources, settings).supervised(0, range(1))


def first_example(snapshot: Path) -> None:
    RemixDataset(snapshot)[0]


def repeated_excerpts(source: Catalog, root: Path) -> None:
    """A snapshot whose excerpts are the source's, over and over."""
    rows = source.excerpts()
    rows = rows.iloc[[index % len(rows) for index in range(_ROWS)]]
    ids = [f"{name}-{index}" for index, name in enumerate(rows["excerpt_id"])]
    export_snapshot(source, root, excerpts=rows.assign(excerpt_id=ids))


def _measured(work: Callable[[Path], None], path: Path) -> tuple[float, int]:
    started = time.perf_counter()
    work(path)
    peak_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.perf_counter() - started, round(peak_kb / 1000)


def in_a_new_process(work: Callable[[Path], None], path: Path) -> tuple[float, int]:
    """Seconds after the imports, and the peak of memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measured, work, path).result()


def main() -> None:
    options = parser(__doc__)
    options.add_argument("workspace", type=Path, help="With --musdb, excerpts and pseudo-stems.")
    options.add_argument("--scratch", type=Path, required=True)
    args = options.parse_args()
    reuse_freed_memory()
    torch.set_num_threads(1)
    project, rows = Project.open(args.workspace), []
    found = speeds(project, project.path(project.settings.data.musdb))
    print_table(["Examples", "Audio s per s"], ([name, round(s)] for name, s in found.items()))

    shutil.rmtree(scratch := args.scratch / "loader", ignore_errors=True)
    catalog = Catalog(args.workspace)
    for hours in (1, 100):
        repeated_stems(catalog, root := scratch / f"{hours}-hours", hours)
        rows.append([f"A student, on {hours} hours", *in_a_new_process(student_start, root)])
    repeated_excerpts(catalog, root := scratch / "snapshot")
    n_rows = len(Catalog(root).excerpts())
    rows.append([f"`RemixDataset`, on {n_rows} rows", *in_a_new_process(first_example, root)])
    print()
    print_table(["Until the first example", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    main()
