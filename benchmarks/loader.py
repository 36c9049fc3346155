"""Seconds of training audio that one loader thread delivers per second."""

from pathlib import Path

from benchmarks.common import best_time_s, parser, print_table, settings_of
from datasets_catalog.catalog import Catalog
from flows.project import Project
from separator.course import SeparatorCourse
from separator.excerpt_pool import ExcerptPool
from silence_detector.trainer import DetectorCourse
from training.memory import reuse_freed_memory


def main() -> None:
    options = parser(__doc__)
    options.add_argument("workspace", type=Path, help="One that has a catalog.")
    project = Project.open(options.parse_args().workspace)
    reuse_freed_memory()
    songs, settings = project.cache.load(project.splits.train), settings_of("gpu", [])
    by_source = Catalog(project.workspace.root).excerpts().groupby("source")
    pools = {
        s: ExcerptPool(project.workspace.root, r, settings.separator.remix) for s, r in by_source
    }
    share, source = range(settings.separator.batch_size), next(iter(pools))
    detector = DetectorCourse(songs, [], settings.detector)
    supervised = SeparatorCourse(songs, [], {}, settings.separator)
    remixing = SeparatorCourse(songs, [], pools, settings.separator)
    batches = [
        ("Supervised", settings.separator.extract_s, lambda: supervised.updates(0, share)),
        ("Remix", settings.separator.remix.excerpt_s, lambda: remixing.remixed(source, 0, share)),
        ("Detector", settings.detector.extract_s, lambda: detector.updates(0, share)),
    ]
    rows = [[name, round(len(share) * s / best_time_s(work, 10))] for name, s, work in batches]
    print_table(["Batches of the `gpu` preset", "Audio s per s"], rows)


if __name__ == "__main__":
    main()
