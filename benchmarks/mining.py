"""Purity and coverage of what is mined, by cross-validation over the labelled songs.

Each fold of musdb/train is mined by miners that were trained and calibrated as a run would do it
with the other folds and the stem set, so no song is judged by a model or a threshold that has heard
it. The other sets of songs are shared out among the folds. Choose a design on the even folds, with
`--only 0 2`, and report it on the odd ones. Every share is a mean over songs, so that a long song
counts no more than a short.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.config.settings import Settings
from tacet_demucs.flows.models.miners import calibrated_miners, choose_thresholds

from benchmarks.common import add_scratch_and_settings, parser, print_table, settings_of
from datasets_catalog.audio.volume import HOP_S, Series
from datasets_catalog.base.files import digest
from datasets_catalog.base.memory import reuse_freed_memory
from datasets_catalog.base.workspace import MODEL_FILE
from datasets_catalog.calibration.evidence import Evidence, EvidenceSet
from datasets_catalog.ingest.models import Miner
from datasets_catalog.ingest.silent_runs import stretches
from datasets_catalog.ingest.thresholds import Estimate, Thresholds, share_over_groups
from datasets_catalog.labelled.musdb_layout import find_songs, validation_names
from datasets_catalog.labelled.song_cache import CachedSong, SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from datasets_catalog.labelled.stem_sets import find_stem_songs
from datasets_catalog.labelled.weak_labels import WeakLabel
from separator.loading.reference import ModelReference
from separator.teaching.miner import SeparatorMiner
from separator.teaching.settings import DETECTOR, SEPARATOR
from separator.train.trainer import train_separator
from silence_detector.miner import DetectorMiner
from silence_detector.trainer import train_detector

SOURCES = ("drums", "bass", "vocals")
PURE_DB, TRULY_SILENT_DB, EXCERPT_S, STRIDE_S = -20, -30, 5.0, 0.5
NO_WORD_DB = -100
"""Against timed lyrics, an excerpt is pure only if it holds no part of any word."""
WRONG_RATE = 0.02
RECIPES = {
    "default": ("cpu", [DETECTOR], []),
    "no-encoder": ("cpu", [DETECTOR], ["detector.encoder="]),
    "both": ("cpu", [DETECTOR, SEPARATOR], []),
    "separator": ("cpu", [SEPARATOR], []),
    "paper-small": ("paper-small", [DETECTOR], []),
}
"""A preset, its miners and its changes. Any other name is a MODEL, which mines alone."""


def trained(kind: str, songs: Sequence[CachedSong], settings: Settings, scratch: Path) -> Miner:
    """Train a miner of this kind on the songs, unless `scratch` holds it, or open a MODEL."""
    if kind not in (DETECTOR, SEPARATOR):
        return SeparatorMiner(ModelReference(kind, trust_class=kind))
    chosen = settings.detector if kind == DETECTOR else settings.separator
    chosen = chosen.model_copy(update={"validations": 1})
    # Detectors that differ only in their encoder share a checkpoint, and so their mel network.
    values = chosen.model_dump(exclude_defaults=True, exclude={"remix", "student", "encoder"})
    key = digest([values, [song.name for song in songs]])
    model = scratch / key / MODEL_FILE
    if kind == DETECTOR:
        model = model.with_stem(digest(settings.detector.encoder))
    if not model.exists() and kind == DETECTOR:
        train_detector(songs, [], chosen, settings.compute, model.parent, key)
        model.with_name(MODEL_FILE).rename(model)
    elif not model.exists():
        train_separator(songs, [], None, chosen, settings.compute, model.parent, key)
    return DetectorMiner(model) if kind == DETECTOR else SeparatorMiner(ModelReference(str(model)))


def calibrated(
    miners: Sequence[Miner], songs: Sequence[CachedSong], settings: Settings, scratch: Path
) -> Thresholds:
    """Choose the miners' thresholds on `songs`, as `tacet calibrate` does."""
    evidence = EvidenceSet(scratch / "curves")
    for miner in miners:
        evidence.add(miner, songs, [], safe=True)
    return choose_thresholds(settings, miners, evidence, "songs")


def timed_lyrics(folder: Path) -> list[WeakLabel]:
    """Read an UltraStar song, `song.txt` beside `audio.*`, as vocals in its notes and no others."""
    audio = min(folder.glob("audio.*"))
    lines = (folder / "song.txt").read_text("utf-8-sig").replace(",", ".").splitlines()
    header = dict(line[1:].split(":", 1) for line in lines if line.startswith("#"))
    gap_s, beat_s = float(header["GAP"]) / 1000, 15 / float(header["BPM"])
    labels = [WeakLabel(audio, "vocals", 0, 86_400, present=False)]
    for note in (line.split() for line in lines if line.startswith(tuple(":*FRG"))):
        start_s, length_s = gap_s + int(note[1]) * beat_s, max(HOP_S, int(note[2]) * beat_s)
        labels.append(WeakLabel(audio, "vocals", start_s, start_s + length_s, present=True))
    return labels


def rests(song: Evidence) -> np.ndarray:
    """Mark the windows of each stretch in which the source truly rests for an excerpt's length."""
    is_rest = np.zeros(len(song.probability), bool)
    for first, stop in stretches(song.volume_db <= TRULY_SILENT_DB, EXCERPT_S / HOP_S):
        is_rest[first:stop] = True
    return is_rest


@dataclass(frozen=True)
class Judged:
    """What was mined of one source in one song. Its scores are those of `Evidence.as_mined`."""

    name: str
    threshold: float
    is_pure: np.ndarray
    """For each excerpt."""
    is_pure_but_for_bleed: np.ndarray
    resting: Series
    """The scores of the windows in the source's own rests."""
    muted: Series
    """The scores of the windows when its stem is muted."""
    playing: Series

    @classmethod
    def of(
        cls, song: Evidence, cleaned: Evidence, muted: Sequence[Evidence], threshold: float | None
    ) -> "Judged":
        """Judge `song` by its stem as it is. In `cleaned`, the stem's bleed is discounted."""
        threshold, scores = threshold or np.inf, song.as_mined(EXCERPT_S).probability
        most_db = NO_WORD_DB if song.weak else PURE_DB
        own = [m.as_mined(EXCERPT_S).probability[rests(m)] for m in muted if m.song == song.song]
        return cls(
            Path(song.song).parent.name if song.weak else song.song,
            threshold,
            song.excerpt_volumes(threshold, EXCERPT_S, STRIDE_S) <= most_db,
            cleaned.excerpt_volumes(threshold, EXCERPT_S, STRIDE_S) <= most_db,
            scores[rests(song)],
            np.concatenate([[], *own]),
            scores[song.volume_db > PURE_DB],
        )


def mean_over_songs(hits: Sequence[np.ndarray]) -> Estimate | str:
    """Average each song's share of hits, with its interval. A song with no case is left out."""
    shares = [own.mean() for own in hits if len(own)]
    return share_over_groups(shares, np.ones(len(shares))) or "-"


def found_at_fixed_rate(songs: Sequence[Judged]) -> Estimate | str:
    """Give the share of silence above the score that `WRONG_RATE` of the playing windows pass."""
    playing = [song.playing for song in songs if len(song.playing)]
    if not playing:
        return "-"
    weights = np.concatenate([np.full(len(own), 1 / len(own)) for own in playing])
    least = np.quantile(
        np.concatenate(playing), 1 - WRONG_RATE, weights=weights, method="inverted_cdf"
    )
    return mean_over_songs([np.append(song.resting, song.muted) > least for song in songs])


def cells(songs: Sequence[Judged]) -> Iterator[object]:
    """Yield the figures of one row."""
    is_pure = np.concatenate([song.is_pure for song in songs])
    yield ", ".join(dict.fromkeys(f"{song.threshold:.3f}" for song in songs))
    yield f"{is_pure.sum()} of {len(is_pure)}, in {sum(len(s.is_pure) > 0 for s in songs)} songs"
    yield mean_over_songs([song.is_pure for song in songs])
    yield mean_over_songs([song.is_pure_but_for_bleed for song in songs])
    yield mean_over_songs([song.resting >= song.threshold for song in songs])
    yield mean_over_songs([song.muted >= song.threshold for song in songs])
    yield found_at_fixed_rate(songs)


def judged(
    miners: Sequence[Miner], thresholds: Thresholds, songs: Sequence[CachedSong | Path], cache: Path
) -> Iterator[tuple[str, Judged]]:
    """Mine songs that have stems, or folders with timed lyrics, and judge each source in each."""
    stems = [song for song in songs if isinstance(song, CachedSong)]
    labels = [label for song in songs if isinstance(song, Path) for label in timed_lyrics(song)]
    raw, safe = EvidenceSet(cache), EvidenceSet(cache)
    for miner in miners:
        raw.add(miner, stems, labels, safe=False)
        safe.add(miner, stems, labels, safe=True)
    for source in ("vocals",) if labels else SOURCES:
        if names := [miner.identity for miner in miners if source in miner.sources]:
            found = thresholds.sources[source]
            recorded, _ = raw.agreed(source, names, found.offsets)
            cleaned, muted = safe.agreed(source, names, found.offsets)
            for song, same in zip(recorded, cleaned, strict=True):
                yield source, Judged.of(song, same, muted, found.threshold)


def main() -> None:
    options = parser(__doc__)
    add_scratch_and_settings(options)
    options.add_argument("--recipes", nargs="*", default=["default"], metavar="NAME|MODEL")
    options.add_argument("--folds", type=int, default=4)
    options.add_argument("--only", type=int, nargs="+", help="Only these folds, counted from 0.")
    options.add_argument("--lyrics", type=Path, help="A folder of UltraStar songs' folders.")
    options.add_argument("--workspace", type=Path, help="Also judge its miners, on unseen sets.")
    args = options.parse_args()
    reuse_freed_memory()
    cache, curves, corpus = SongCache(args.scratch / "songs"), args.scratch / "curves", args.corpus
    train = cache.load(find_songs(corpus / "musdb" / "train", DEFAULT_SOURCES))
    stem_set = cache.load(find_stem_songs(corpus / "stems", DEFAULT_SOURCES))
    sung = sorted({path.parent for path in args.lyrics.glob("*/audio.*")}) if args.lyrics else []
    unseen: dict[str, Sequence[CachedSong | Path]] = {
        "musdb/test": cache.load(find_songs(corpus / "musdb" / "test", DEFAULT_SOURCES)),
        "vocal-clips": cache.load(find_songs(corpus / "vocal-clips", ("vocals", "accompaniment"))),
        "lyrics": sung,
    }

    rows: dict[tuple[str, ...], list[Judged]] = defaultdict(list)
    for recipe in args.recipes:
        preset, kinds, changes = RECIPES.get(recipe, ("cpu", [recipe], []))
        settings = settings_of(preset, [*changes, *args.set])
        for fold in args.only or range(args.folds):
            others = [song for song in train if song not in train[fold :: args.folds]]
            names = validation_names([song.name for song in others])
            learnt = [song for song in others if song.name not in names]
            miners = [trained(kind, learnt, settings, args.scratch) for kind in kinds]
            adds = kinds == [DETECTOR] and settings.calibration.min_threshold == "auto"
            valid = [song for song in others if song.name in names and adds]
            thresholds = calibrated(miners, stem_set + valid, settings, args.scratch)
            for name, songs in {"musdb/train": train, **unseen}.items():
                for source, song in judged(miners, thresholds, songs[fold :: args.folds], curves):
                    rows[recipe, name, "all", source].append(song)
                    if fold % 2:
                        rows[recipe, name, "odd", source].append(song)
    if args.workspace:
        miners, thresholds = calibrated_miners(Project.open(args.workspace))
        for name, songs in unseen.items():
            for source, song in judged(miners, thresholds, songs, curves):
                rows["workspace", name, "all", source].append(song)

    header = ["Miner", "Songs", "Folds", "Source", "Thresholds", "Pure excerpts", "Purity"]
    header += [
        "Without bleed",
        "Coverage",
        "Coverage when muted",
        f"Found at {WRONG_RATE:.0%} wrong",
    ]
    print_table(header, ([*key, *cells(rows[key])] for key in sorted(rows)))
    for (recipe, name, folds, source), row in sorted(rows.items()):
        impure = [f"{s.name} ({np.sum(~s.is_pure)})" for s in row if not s.is_pure.all()]
        if impure and folds == "all":
            print(f"Impure excerpts of {recipe}, {name}, {source}: {'; '.join(impure)}.")


if __name__ == "__main__":
    main()
