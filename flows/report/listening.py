"""The report's clips: mined excerpts, remixed examples, pseudo-stems and separated test songs."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from datasets_catalog.audio.clips import clip_of
from datasets_catalog.audio.conditioning import to_mono
from datasets_catalog.base.errors import DataError, TacetError
from datasets_catalog.base.units import SAMPLE_RATE, Audio, to_samples
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.tracks import OK
from datasets_catalog.labelled.crops import CropSampler
from datasets_catalog.labelled.song_cache import CachedSong
from separator.inference.separator import Separator

from ..config.project import Project
from ..experiments.runs import trained_runs, trusted_class
from .mined import in_order, track_name

log = logging.getLogger(__name__)

_EXCERPTS = 3  # of each kind, for each source
_SPARE = 4  # times as many runs are looked at, since verdicts may have emptied some
_RUNS, _TRAINING_SONGS, _TEST_SONGS = 3, 3, 2
_EXCERPT_S, _CLIP_S = 10, 6
_KBPS = 64
_CONFIDENCE_QUANTILES = {"The surest": 1.0, "A typical one": 0.5, "The least sure": 0.0}


def clips_of(audios: Sequence[Audio]) -> list[dict[str, str]]:
    """Make a mono clip of each (channels, samples), all turned down alike if any would clip."""
    monos = [to_mono(audio) for audio in audios]
    peak = max(np.abs(mono).max(initial=1.0) for mono in monos)
    return [clip_of(mono[None] / peak, _KBPS) for mono in monos]


def choose_excerpts(catalog: Catalog) -> dict[str, dict[str, pd.DataFrame]]:
    """Choose for each source a "random" few excerpts, and the few "nearest" its threshold.

    Runs are chosen first, in proportion to their length, so the excerpts are never all in memory.
    """
    runs = catalog.runs(columns=["source", "run_id", "duration_s", "p_min"])
    n_runs, rng = _EXCERPTS * _SPARE, np.random.default_rng(0)
    # Ordered by an exponential draw over its weight, the runs are a weighted sample.
    runs["draw"] = rng.exponential(size=len(runs)) / runs["duration_s"]
    drawn, lowest = (runs.sort_values(k).groupby("source").head(n_runs) for k in ("draw", "p_min"))
    rows = catalog.excerpts(run_id={*drawn["run_id"], *lowest["run_id"]})
    chosen = {}
    for source, own in rows.groupby("source"):
        shuffled = own.sample(frac=1, random_state=0).drop_duplicates("run_id")
        chosen[str(source)] = {
            "random": drawn[["run_id"]].merge(shuffled).head(_EXCERPTS),
            "nearest": own.sort_values("p_min").drop_duplicates("run_id").head(_EXCERPTS),
        }
    return chosen


def excerpts_section(project: Project) -> dict[str, Any] | None:
    """Gather clips of a few mined excerpts of each source, and of a remix of one of them."""
    catalog = Catalog(project.workspace.root)
    if not (chosen := choose_excerpts(catalog)):
        return None
    ids = {id_ for kinds in chosen.values() for rows in kinds.values() for id_ in rows["track_id"]}
    tracks = catalog.tracks(track_id=ids, status=OK)
    names = {track["track_id"]: track_name(track) for _, track in tracks.iterrows()}

    def card(row: pd.Series) -> dict[str, Any]:
        """Give an excerpt's row, its track's name, and its clip unless the audio is lost."""
        shown = {"row": row.to_dict(), "name": names.get(row["track_id"], row["path"])}
        try:
            audio = catalog.audio(row)[:, : to_samples(_EXCERPT_S)]
        except DataError as error:
            log.warning("%s", error)
            return shown | {"clip": None}
        return shown | {"audio": audio, "clip": clips_of([audio])[0]}

    cards = {}
    for source in in_order(list(chosen), project.settings.data.sources):
        cards[source] = {k: [card(r) for _, r in v.iterrows()] for k, v in chosen[source].items()}
    try:
        return {"cards": cards, "remixes": list(_remixes(project, cards)), "why_no_remix": ""}
    except (TacetError, OSError) as error:
        return {"cards": cards, "remixes": [], "why_no_remix": str(error)}


def _remixes(project: Project, cards: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield for each source an excerpt, that source from a training song, and their sum."""
    train = project.cache.load(project.splits.train[:_TRAINING_SONGS])
    rng = np.random.default_rng(0)
    for index, source in enumerate(project.settings.data.sources):
        for card in [each for each in cards.get(source, {}).get("random", []) if each["clip"]][:1]:
            n_samples = card["audio"].shape[-1]
            song, start_s = CropSampler(train, n_samples / SAMPLE_RATE, 1).draw(rng, audible=index)
            added = song.source(index, to_samples(start_s), n_samples)
            clips = clips_of([card["audio"], added, card["audio"] + added])
            yield {"source": source, "track": card["name"], "song": song.name, "clips": clips}


def segments_section(project: Project) -> dict[str, Any] | None:
    """Gather the pseudo-stems of the teacher's surest segment, a typical one and the least sure."""
    catalog = Catalog(project.workspace.root)
    rows = catalog.segments(columns=["segment_id", "confidence", "duration_s"])
    if rows.empty:
        return None
    ids, cards = rows.sort_values("confidence")["segment_id"], []
    titles = {ids.iloc[round(q * (len(ids) - 1))]: t for t, q in _CONFIDENCE_QUANTILES.items()}
    for segment_id, title in titles.items():
        row = catalog.segments(segment_id=segment_id).iloc[0]
        stems = {s: audio[:, : to_samples(_CLIP_S)] for s, audio in catalog.stems(row).items()}
        stems = {"mixture": np.sum(list(stems.values()), axis=0), **stems}
        clips = dict(zip(stems, clips_of(list(stems.values())), strict=True))
        name = PurePath(row["path"]).name
        cards.append({"title": title, "name": name, "row": row.to_dict(), "clips": clips})
    teacher = (project.workspace.record("label") or {}).get("result", {}).get("teacher", "")
    return {"teacher": teacher, "durations_s": rows["duration_s"], "cards": cards}


def separation_section(project: Project) -> dict[str, Any] | None:
    """Separate a passage of a few test songs with the first few runs, beside its true sources."""
    if not (project.settings.data.musdb and (runs := trained_runs(project.workspace))):
        return None
    if not (test := project.cache.load(project.splits.test[:_TEST_SONGS])):
        raise DataError("The labelled set has no test/ folder.")
    starts_s, references = zip(*map(_fullest_passage, test), strict=True)
    mixtures, sources = [each.sum(axis=0) for each in references], project.settings.data.sources
    systems, problems, shown = {"True source": list(references)}, {}, []
    for run in runs[:_RUNS]:
        try:
            systems[run] = _separate(project, run, mixtures)
        except Exception as error:  # a user's class may raise anything
            log.warning("The report leaves out the audio of %s: %s", run, error)
            problems[run] = str(error)
    for i, song in enumerate(test):
        stems = [stem for system in systems.values() for stem in system[i]]
        mixture, *clips = clips_of([mixtures[i], *stems])
        by_source = {source: clips[j :: len(sources)] for j, source in enumerate(sources)}
        shown.append((song.name, starts_s[i], mixture, by_source))
    return {"songs": shown, "systems": list(systems), "problems": problems, "more": runs[_RUNS:]}


def _fullest_passage(song: CachedSong) -> tuple[int, Audio]:
    """Find where all sources play most: its start in seconds, and (sources, channels, samples)."""
    level = np.log(np.array(song.loudness) + 1e-8).sum(axis=0)
    length_s = min(_CLIP_S, len(level))
    start_s = int(np.convolve(level, np.ones(length_s), "valid").argmax())
    span = to_samples(start_s), to_samples(length_s)
    return start_s, np.stack([song.source(i, *span) for i in range(len(song.loudness))])


def _separate(project: Project, run: str, mixtures: Sequence[Audio]) -> list[Audio]:
    """Separate the mixtures with one trained run, on the CPU since the GPUs may be training."""
    folder, trusted = project.workspace.separators / run, trusted_class(project, run)
    separator = Separator(folder, device="cpu", trust_class=trusted)
    if separator.stem_names != project.settings.data.sources:
        raise DataError("It separates other sources than data.sources.")
    return [np.stack(list(separator.separate(each, SAMPLE_RATE).values())) for each in mixtures]
