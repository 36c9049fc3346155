"""How well a teacher's confidence ranks its segments by their true SDR, on labelled songs.

A segment's SDR is the mean over the sources that are heard in it. The songs are the stem set's and
those of musdb/train, less any that the teacher was trained on.
"""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr
from tacet_demucs.flows.models.miners import training_songs

from benchmarks.common import parser, print_table
from datasets_catalog.audio.seeking import TemporaryAudio
from datasets_catalog.base.memory import reuse_freed_memory
from datasets_catalog.base.units import CHANNELS, to_samples
from datasets_catalog.ingest.settings import LabellingSettings
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import CachedSong, SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES, matching_sources
from datasets_catalog.labelled.stem_sets import find_stem_songs
from separator.loading.reference import ModelReference
from separator.teaching.miner import SeparatorMiner
from separator.teaching.teacher import LoadedTeacher, SeparatorTeacher

_HEARD_SHARE = 0.01  # -20 dB


def segments(
    teacher: LoadedTeacher, song: CachedSong, longest_s: float
) -> Iterator[tuple[float, float]]:
    """Each one's confidence and SDR."""
    stems = song.sources()[..., : to_samples(longest_s)]
    groups = matching_sources(DEFAULT_SOURCES, teacher.sources)
    truth = np.stack([stems[list(groups[source])].sum(axis=0) for source in teacher.sources])
    n_segments = max(1, truth.shape[-1] // to_samples(LabellingSettings().segment_s))
    length = -(-truth.shape[-1] // n_segments)
    with closing(TemporaryAudio(CHANNELS)) as mixture:
        mixture.append(truth.sum(axis=0))
        labels = teacher.label(mixture, length, lambda: None, lambda curves: None)
        for n, (estimates, confidence) in enumerate(labels):
            true = truth[..., n * length : (n + 1) * length]
            power, error = (np.square(x).sum(axis=(1, 2)) for x in (true, true - estimates))
            if (heard := power > _HEARD_SHARE * power.sum()).any():
                yield confidence, float(np.mean(10 * np.log10(power[heard] / error[heard])))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--scratch", type=Path, required=True)
    options.add_argument("--teacher", metavar="MODEL", required=True)
    options.add_argument("--longest-s", type=float, default=72, help="Of each song.")
    options.add_argument("--second-view", type=float, default=0.25, help="teacher.second_view")
    args = options.parse_args()
    reuse_freed_memory()
    model = ModelReference(args.teacher, trust_class=args.teacher)
    songs = find_songs(args.corpus / "musdb" / "train", DEFAULT_SOURCES)
    songs += find_stem_songs(args.corpus / "stems", DEFAULT_SOURCES)
    seen = training_songs(SeparatorMiner(model))
    teacher = SeparatorTeacher(model, args.second_view).load("auto")
    unseen = SongCache(args.scratch / "songs").load([s for s in songs if s.name not in seen])
    pairs = np.array([pair for song in unseen for pair in segments(teacher, song, args.longest_s)])
    print_table(
        ["Teacher", "Songs", "Segments", "Median SDR", "Spearman's correlation"],
        [
            [
                model.title,
                len(unseen),
                len(pairs),
                np.median(pairs[:, 1]),
                spearmanr(*pairs.T).statistic,
            ]
        ],
    )


if __name__ == "__main__":
    main()
