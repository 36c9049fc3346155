"""Purity and coverage of what is mined, by cross-validation over the labelled songs.

Each fold of musdb/train is mined in turn by miners that were trained on the other folds and
calibrated on the stem set. So no song is judged by a model or a threshold that has heard it. Each
song is also heard with each stem muted, which shows how much true silence a miner finds. The songs
of vocal-clips are shared out among the folds' miners, and have rows of their own.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from tacet_demucs.flows.config.settings import Settings
from tacet_demucs.flows.models.miners import choose_thresholds

from benchmarks.common import add_scratch_and_settings, parser, print_table, settings_of
from datasets_catalog.audio.volume import HOP_S
from datasets_catalog.base.files import digest
from datasets_catalog.base.memory import reuse_freed_memory
from datasets_catalog.base.workspace import MODEL_FILE
from datasets_catalog.calibration.evidence import Evidence, EvidenceSet
from datasets_catalog.ingest.models import Miner
from datasets_catalog.ingest.silent_runs import stretches
from datasets_catalog.ingest.thresholds import share_over_groups
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import CachedSong, SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from datasets_catalog.labelled.stem_sets import find_stem_songs
from separator.loading.reference import ModelReference
from separator.teaching.miner import SeparatorMiner
from separator.teaching.settings import DETECTOR, SEPARATOR
from separator.train.trainer import train_separator
from silence_detector.miner import DetectorMiner
from silence_detector.trainer import train_detector

SOURCES = ("drums", "bass", "vocals")
PURE_DB, TRULY_SILENT_DB, EXCERPT_S, STRIDE_S = -20, -30, 5.0, 0.5
RECIPES = {
    "both": ("cpu", [DETECTOR, SEPARATOR]),
    "detector": ("cpu", [DETECTOR]),
    "separator": ("cpu", [SEPARATOR]),
    "paper-small": ("paper-small", [DETECTOR]),
}
"""A preset, and its miners. Any other name is a MODEL, which mines alone under `cpu`."""


def trained(kind: str, songs: Sequence[CachedSong], settings: Settings, scratch: Path) -> Miner:
    if kind not in (DETECTOR, SEPARATOR):
        return SeparatorMiner(ModelReference(kind, trust_class=kind))
    chosen = settings.detector if kind == DETECTOR else settings.separator
    chosen = chosen.model_copy(update={"validations": 1})
    values = chosen.model_dump(exclude_defaults=True, exclude={"remix", "student"})
    key = digest([values, [song.name for song in songs]])
    model = scratch / key / MODEL_FILE
    if not model.exists() and kind == DETECTOR:
        train_detector(songs, [], chosen, settings.compute, model.parent, key)
    elif not model.exists():
        train_separator(songs, [], None, chosen, settings.compute, model.parent, key)
    return DetectorMiner(model) if kind == DETECTOR else SeparatorMiner(ModelReference(str(model)))


def heard(
    miners: Sequence[Miner], songs: Sequence[CachedSong], mute: bool, scratch: Path
) -> EvidenceSet:
    evidence = EvidenceSet(scratch / "curves")
    for miner in miners:
        evidence.add(miner, songs, [], mute)
    return evidence


def judge(song: Evidence, threshold: float | None) -> tuple[int, int, float, float]:
    """Pure excerpts, all excerpts, seconds of true silence that are mined, and all of those."""
    silent = np.zeros(len(song.probability), bool)
    for first, stop in stretches(song.volume_db <= TRULY_SILENT_DB, EXCERPT_S / HOP_S):
        silent[first:stop] = True
    if threshold is None:
        return 0, 0, 0.0, silent.sum() * HOP_S
    volumes = song.excerpt_volumes(threshold, EXCERPT_S, STRIDE_S)
    covered = 0.0
    for first, last in song.runs(threshold, EXCERPT_S):
        unused_s = ((last - first) * HOP_S - EXCERPT_S) % STRIDE_S  # after the last excerpt
        covered += silent[first : last - round(unused_s / HOP_S)].sum() * HOP_S
    return int(np.sum(volumes <= PURE_DB)), len(volumes), covered, silent.sum() * HOP_S


def wrongly_mined(song: Evidence, threshold: float | None) -> tuple[int, int]:
    """The windows in which the source plays and that are mined, and all in which it plays."""
    plays = song.volume_db > PURE_DB
    is_mined = song.as_mined(EXCERPT_S).probability >= (threshold or 2)
    return int(np.sum(plays & is_mined)), int(plays.sum())


class Tally:
    """One row of the table."""

    def __init__(self) -> None:
        self.thresholds: list[float | None] = []
        self.songs: list[tuple[float, ...]] = []
        self.muted: list[tuple[float, ...]] = []
        self.impure: list[str] = []

    def add(self, songs: list[Evidence], muted: list[Evidence], threshold: float | None) -> None:
        self.thresholds.append(threshold)
        self.muted += [judge(song, threshold) for song in muted]
        for song in songs:
            self.songs.append(counts := (*judge(song, threshold), *wrongly_mined(song, threshold)))
            if counts[0] < counts[1]:
                self.impure.append(f"{song.song} ({counts[1] - counts[0]})")

    def cells(self) -> Iterator[object]:
        pure, mined, covered_s, silent_s, wrong, playing = np.array(self.songs).T
        yield ", ".join("none" if p is None else f"{p:.2f}" for p in self.thresholds)
        yield f"{mined.sum():.0f} in {np.count_nonzero(mined)} songs"
        yield share_over_groups(pure, mined) or "-"
        yield share_over_groups(covered_s, silent_s) or "-"
        yield (self.muted and share_over_groups(*np.array(self.muted).T[2:])) or "-"
        yield f"{wrong.sum() / playing.sum():.3f}"


def main() -> None:
    options = parser(__doc__)
    add_scratch_and_settings(options)
    options.add_argument("--recipes", nargs="+", default=list(RECIPES), metavar="NAME|MODEL")
    options.add_argument("--folds", type=int, default=2)
    options.add_argument("--only", type=int, nargs="+", help="Only these folds, counted from 0.")
    options.add_argument("--clips", action="store_true", help="Judge vocal-clips too.")
    args = options.parse_args()
    reuse_freed_memory()
    cache, scratch = SongCache(args.scratch / "songs"), args.scratch
    songs = cache.load(find_songs(args.corpus / "musdb" / "train", DEFAULT_SOURCES))
    stem_set = cache.load(find_stem_songs(args.corpus / "stems", DEFAULT_SOURCES))
    sung = find_songs(args.corpus / "vocal-clips", ("vocals", "accompaniment"))
    clips = cache.load(sung if args.clips else [])

    rows: dict[tuple[str, str], Tally] = defaultdict(Tally)
    for recipe in args.recipes:
        preset, kinds = RECIPES.get(recipe, ("cpu", [recipe]))
        settings = settings_of(preset, args.set)
        for fold in args.only or range(args.folds):
            held_out = songs[fold :: args.folds]
            others = [song for song in songs if song not in held_out]
            miners = [trained(kind, others, settings, scratch) for kind in kinds]
            calibration = heard(miners, stem_set, settings.calibration.muted_stems, scratch)
            thresholds = choose_thresholds(settings, miners, calibration, "the stem set")
            judged = {"": held_out, ", in vocal-clips": clips[fold :: args.folds]}
            by_set = {where: heard(miners, some, True, scratch) for where, some in judged.items()}
            for source in SOURCES:
                if not (known := {m.identity: m.kind for m in miners if source in m.sources}):
                    continue
                found = thresholds.sources[source]
                for where, evidence in by_set.items():
                    recorded, muted = evidence.agreed(source, list(known), found.offsets)
                    if recorded:
                        rows[recipe, source + where].add(recorded, muted, found.threshold)
    header = ["Miner", "Source", "Thresholds", "Excerpts", "Purity", "Coverage"]
    header += ["Coverage when muted", "Wrongly mined"]
    print_table(header, ([*key, *tally.cells()] for key, tally in rows.items()))
    for key, tally in rows.items():
        if tally.impure:
            print(f"Impure excerpts of {', '.join(key)}: {'; '.join(tally.impure)}.")


if __name__ == "__main__":
    main()
