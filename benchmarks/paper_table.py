"""The paper's Table 1 at small scale: what unlabeled music, and more labelled music, gain.

Four songs are labelled, and the stem set is the "more labelled". The other training songs form two
folds. One is the unlabeled music while the other is scored, with the test songs, and then the
other way round. True excerpts are those songs without one stem: what a perfect miner would find in
a large collection. Mined excerpts are what a mel detector and a separator, trained on the four
songs alone, find in the same songs' mixtures and in the corpus's collection.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
from tacet_demucs.flows.config.settings import Settings

from benchmarks import mining
from benchmarks.common import add_scratch_and_settings, parser, print_table, settings_of
from benchmarks.seeds import side_by_side
from datasets_catalog.audio.writing import Encoding, write_audio
from datasets_catalog.base.files import digest
from datasets_catalog.base.units import SAMPLE_RATE, Audio, Seconds
from datasets_catalog.base.workspace import MODEL_FILE, Workspace
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.ingest.job import run_job
from datasets_catalog.ingest.plan import make_plan
from datasets_catalog.labelled.musdb_layout import find_songs
from datasets_catalog.labelled.song_cache import CachedSong, SongCache
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from datasets_catalog.labelled.stem_sets import find_stem_songs
from datasets_catalog.unlabeled.scan import open_collection, scan
from datasets_catalog.workers.devices import Placement
from datasets_catalog.workers.pool import LocalRunner
from separator.evaluation import evaluate, model_system
from separator.loading.model_file import save_separator
from separator.loading.reference import load_separator
from separator.metrics.comparison import Comparison
from separator.metrics.summary import track_medians
from separator.teaching.settings import DETECTOR, SEPARATOR
from separator.train.data.excerpts import Pool, excerpt_pools
from separator.train.data.sampler import Material
from separator.train.trainer import prepare
from tacet_training.loop import fit

FEW = ("Black Bloc", "Eager Sails", "Hollow Ground", "Nova-One Studio")
FOLDS = 2
SETTINGS = (
    *("separator.steps=900", "detector.steps=900"),
    *("detector.encoder=", "calibration.min_threshold=0.97"),
    # Excerpts get the length, augmentation, loss and optimiser of the supervised examples.
    *("separator.remix.excerpt_s=2.2", "separator.remix.augment=true"),
    *("separator.remix.distance=same", "separator.remix.own_optimizer=false"),
    *("separator.remix.rate_factor=1", "separator.remix.rest_weight=1"),
    "separator.remix.probability=0.5",
)
ROWS = {
    "few labelled": (False, None),
    "+ true excerpts": (False, "true"),
    "+ mined excerpts": (False, "mined"),
    "+ more labelled": (True, None),
    "+ both": (True, "true"),
}
"""Whether it has the stem set, and which excerpts."""
CONTROLS = {"+ both": "+ more labelled"}


@dataclass(frozen=True)
class _Without:
    """A song less one stem, as a recording of one."""

    song: CachedSong
    source: int

    @property
    def n_samples(self) -> int:
        return self.song.n_samples

    def crop(self, stems: Sequence[int], start: int, n_samples: int) -> list[Audio]:
        others = [i for i in range(len(self.song.source_names)) if i != self.source]
        return [np.sum(self.song.crop(others, start, n_samples), axis=0)]


@dataclass(frozen=True)
class TruePool:
    songs: Sequence[CachedSong]
    source: int

    def draw(self, n_samples: int, rng: np.random.Generator) -> tuple[_Without, Seconds]:
        song = self.songs[rng.integers(len(self.songs))]
        return _Without(song, self.source), rng.uniform(0, song.n_samples - n_samples) / SAMPLE_RATE


@dataclass(frozen=True)
class Experiment:
    corpus: Path
    scratch: Path
    settings: Settings

    def songs(self, subset: str) -> list[CachedSong]:
        cache, folder = SongCache(self.scratch / "songs"), self.corpus / subset
        find = find_stem_songs if subset == "stems" else find_songs
        return cache.load(find(folder, DEFAULT_SOURCES))

    @cached_property
    def few(self) -> list[CachedSong]:
        return [song for song in self.songs("musdb/train") if song.name.startswith(FEW)]

    def fold(self, number: int) -> list[CachedSong]:
        return [song for song in self.songs("musdb/train") if song not in self.few][number::FOLDS]

    def mined(self, fold: int) -> Catalog:
        settings, scratch = self.settings, self.scratch
        miners = [mining.trained(k, self.few, settings, scratch) for k in (DETECTOR, SEPARATOR)]
        thresholds = mining.calibrated(miners, self.songs("stems"), settings, scratch)
        root, music = scratch / f"mined-{fold}", scratch / f"mixtures-{fold}"
        root.mkdir(exist_ok=True)
        for song in self.fold(fold):
            if not (path := music / f"{song.name}.wav").exists():
                write_audio(path, [song.mixture()], SAMPLE_RATE, Encoding("wav", 32))
        places = {"fold": music, "corpus": self.corpus / "unlabeled"}
        files = scan({name: open_collection(str(p.absolute()), root) for name, p in places.items()})
        plan = make_plan(
            Workspace(root), settings.extraction, Placement(), None, (miners, thresholds)
        )
        run_job(plan, files, LocalRunner(1))
        return Catalog(root)

    def _pools(self, kind: str | None, fold: int) -> Mapping[str, Pool]:
        if kind == "mined":
            catalog = Catalog(self.scratch / f"mined-{fold}")
            return excerpt_pools(catalog, catalog.excerpts(), self.settings.separator.remix)
        songs = self.fold(fold) if kind else []
        return {s: TruePool(songs, DEFAULT_SOURCES.index(s)) for s in mining.SOURCES if songs}

    def folder(self, row: str, seed: int, fold: int) -> Path:
        has_excerpts = bool(ROWS[row][1])
        values = self.settings.separator.model_dump(exclude=None if has_excerpts else {"remix"})
        return self.scratch / "table" / digest([row, seed, fold * has_excerpts, values])

    def train(self, run: tuple[str, int, int]) -> None:
        (row, seed, fold), compute = run, self.settings.compute
        if not ((folder := self.folder(*run)) / MODEL_FILE).exists():
            has_stem_set, kind = ROWS[row]
            labelled = self.few + (self.songs("stems") if has_stem_set else [])
            own = self.settings.separator.model_copy(update={"seed": seed, "validations": 1})
            material = Material(labelled, (), self._pools(kind, fold))
            model, objective = prepare(material, [], own)
            fit(objective.trained, objective, own, compute, folder, folder.name)
            save_separator(folder / MODEL_FILE, model, {})
        if not (folder / "test").exists():
            unseen = [n for n in range(FOLDS) if n != fold or not ROWS[row][1]]
            songs = [song for n in unseen for song in self.fold(n)] + self.songs("musdb/test")
            system = model_system(load_separator(folder), self.settings.evaluation)
            evaluate(system, songs, self.settings.evaluation, folder / "scoring")
            (folder / "scoring").rename(folder / "test")

    def scores(self, row: str, seed: int) -> pd.DataFrame:
        """By song. A test song has the mean of the folds' models."""
        tables = (track_medians(self.folder(row, seed, fold) / "test") for fold in range(FOLDS))
        return pd.concat(tables).groupby(level=0).mean()


def main() -> None:
    options = parser(__doc__)
    add_scratch_and_settings(options)
    options.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    options.add_argument("--seeds", type=int, default=3)
    args = options.parse_args()
    settings = settings_of("cpu", [*SETTINGS, *args.set])
    experiment, seeds = Experiment(args.corpus, args.scratch, settings), range(args.seeds)
    for fold in range(FOLDS) if "+ mined excerpts" in args.rows else ():
        print(experiment.mined(fold).summary().to_string(), end="\n\n")
    runs = [(row, seed, fold) for row in args.rows for seed in seeds for fold in range(FOLDS)]
    side_by_side(experiment.train, {experiment.folder(*run): run for run in runs}.values())

    scores = {row: {seed: experiment.scores(row, seed) for seed in seeds} for row in args.rows}
    medians = {
        row: pd.concat(s.values()).groupby(level=0).mean().median() for row, s in scores.items()
    }
    print_table(
        ["SDR", *DEFAULT_SOURCES], ([r, *m[list(DEFAULT_SOURCES)]] for r, m in medians.items())
    )
    print()
    gains = map(partial(_gains, scores), (row for row in args.rows if row != "few labelled"))
    print_table(
        ["Gain", "Over", "Songs", "Bass and drums", "Drums", "Bass", "Vocals", "All"], gains
    )


def _gains(scores: Mapping[str, Mapping[int, pd.DataFrame]], row: str) -> list[object]:
    """As `tacet compare` finds them."""
    control = CONTROLS.get(row, "few labelled")
    every = Comparison.of(row, control, scores[row], scores[control], {}).gains
    rhythm = ({s: t[["drums", "bass"]] for s, t in scores[name].items()} for name in (row, control))
    both = Comparison.of(row, control, *rhythm, differences={}).overall
    others = (every[name] for name in ("drums", "bass", "vocals", "all"))
    return [row, control, both.songs, *(f"{gain}, {gain.verdict}" for gain in (both, *others))]


if __name__ == "__main__":
    main()
