"""The purity of what is mined, as calibration and a listener have measured it."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from datasets_catalog.base.errors import MissingStageError, TacetError
from datasets_catalog.calibration.answers import Answers
from datasets_catalog.calibration.review import Finding, Review
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.snapshot_record import Provenance
from datasets_catalog.demo.music import are_demo_songs, is_demo_folder
from datasets_catalog.ingest.thresholds import Thresholds, shifted
from separator.teaching.miner import level_of
from separator.teaching.settings import SEPARATOR

from ..config.miners import miner_choices
from ..config.project import Project
from ..models import miners
from ..models.teachers import teacher_model
from .results import Table, counted

log = logging.getLogger(__name__)

_LEAST_SONGS = 3
_SONGS_NAMED = 8
_HEADER = ["", "Threshold", "Precision", "Recall", "Evidence", "Excerpt purity", "95th pct."]
_MINING_SETTINGS = {"preset", "miner", "calibration", "extraction", "teacher"}


@dataclass(frozen=True)
class Purity:
    """A workspace's thresholds, with those figures of calibration that hold for its collections."""

    project: Project
    thresholds: Thresholds

    @classmethod
    def of(cls, project: Project) -> "Purity":
        """Read the workspace's current thresholds."""
        return cls(project, miners.current_thresholds(project))

    @property
    def is_borrowed(self) -> bool:
        """Whether another workspace has chosen the thresholds."""
        folder = miners.thresholds_folder(self.project)
        return not folder.is_relative_to(self.project.workspace.root)

    @property
    def applies(self) -> bool:
        """Whether the calibration songs say anything of the collections."""
        songs = self.thresholds.songs
        return bool(songs) and not (are_demo_songs(songs) and _has_real_music(self.project))

    @property
    def basis(self) -> str:
        """Sentences on which songs the figures come from, and how far they hold."""
        songs, advice = self.thresholds.songs, "`tacet review` measures your collection."
        if Answers.load(self.project.workspace).answered():
            advice = "A listener has reviewed your collection: see `tacet review --json`."
        elif not self.applies:
            advice = (
                "Purity is not measured: run `tacet review`, or `tacet calibrate` with --stems or "
                "--weak-labels."
            )
        if not songs:
            return f"There were no labelled songs to calibrate on. {advice}"
        caution = "The figures hold only for those songs."
        if are_demo_songs(songs):
            caution = "Those are synthetic, so they say nothing about real music."
        more = len(songs) - _SONGS_NAMED
        names = "; ".join(songs[:_SONGS_NAMED]) + f"; and {more} more" * (more > 0)
        where = self.thresholds.calibrated_on + " of another workspace" * self.is_borrowed
        return f"Calibrated on {where}: {counted(len(songs), 'song')} ({names}). {caution} {advice}"

    def table(self) -> Table:
        """Tabulate each source's threshold, with its figures if they are for that threshold."""
        rows, notes = [], []
        for source, found in self.thresholds.sources.items():
            value = self.project.settings.extraction.thresholds.get(source, found.threshold)
            is_moved = value != found.threshold or found.raised_from is not None
            if is_moved:
                who = "The settings" if value != found.threshold else "A listener's answers"
                notes.append(f"{who} move the threshold of {source}, so no figure describes it.")
            holds = self.applies and value is not None and not is_moved
            figures: list[object] = [None, None, None, "not measured", None]
            if holds and found.excerpt_purity:
                evidence = f"{found.evidence_s:.0f} s ({counted(found.evidence_songs, 'song')})"
                doubt = ", too few songs" * (found.evidence_songs < _LEAST_SONGS)
                loudest = found.excerpt_p95_db is not None and f"{found.excerpt_p95_db:.0f} dB"
                purity = f"{found.excerpt_purity}{doubt}"
                figures = [found.precision, found.recall, evidence, purity, loudest]
            figures += [holds and found.wrongly_accepted, holds and found.muted_recall]
            shown = "none" if value is None else self._threshold_text(source, value)
            rows.append([source, shown, *(str(each or "-") for each in figures)])
        return Table([*_HEADER, "Wrongly accepted", "Recall when muted"], rows, notes, self.basis)

    def _threshold_text(self, source: str, value: float) -> str:
        """Write a threshold, with what it asks of each miner: `0.5000 (detector 0.970, ...)`."""
        offsets, parts = self.thresholds.sources[source].offsets, list[str]()
        for identity, miner in self.thresholds.miners.items():
            own = float(shifted(value, -offsets.get(identity, 0.0)))
            shown = f"{level_of(own):.0f} dB" if miner.kind == SEPARATOR else f"{own:.3f}"
            parts += [f"{miner.title} {shown}"] * (source in miner.sources)
        if not parts and miner_choices(self.project.settings)[0].kind == SEPARATOR:
            parts = [f"{level_of(value):.0f} dB"]
        return f"{value:.4f}" + f" ({', '.join(parts)})" * bool(parts)

    def __str__(self) -> str:
        return str(self.table())


def _has_real_music(project: Project) -> bool:
    """Say whether any collection is other than the demo's synthetic one."""
    stored = project.settings.data.unlabeled.values()
    return not all(is_demo_folder(project.path(where)) for where in stored)


def warn_if_synthetic(project: Project) -> None:
    """Warn if a miner that has learnt from the demo's synthetic songs mines real music."""
    trained_on = map(miners.training_songs, miners.chosen_miners(project))
    if _has_real_music(project) and any(map(are_demo_songs, trained_on)):
        log.warning(
            "The miner was trained on the demo's synthetic music, so most of what it finds in "
            "real music will not be silent: train on real songs with --musdb, or give --miner."
        )


def open_review(project: Project, source: str | None = None, seed: int = 0) -> Review:
    """Open the review of one source's excerpts, or of all, under the workspace's settings."""
    settings, calibrated = project.settings, None
    with suppress(MissingStageError):
        calibrated = Thresholds.load(miners.thresholds_folder(project))
    aims = settings.calibration.precision, settings.extraction.thresholds
    return Review(project.workspace, calibrated, *aims, source, seed)


def review_findings(project: Project) -> dict[str, Finding]:
    """Sum up a listener's answers by source, or give nothing if there are none."""
    return open_review(project).findings() if Answers.load(project.workspace).answered() else {}


def review_table(findings: Mapping[str, Finding]) -> Table:
    """Tabulate the purity that a listener has heard, with what the answers change."""
    rows = [
        [source, str(each.purity or "not reviewed"), str(each.n_answers), str(each.n_unsure)]
        for source, each in findings.items()
    ]
    said = {source: " ".join(each.consequences) for source, each in findings.items()}
    notes = [f"{source.capitalize()}: {text}" for source, text in said.items() if text]
    return Table(["Without", "Purity as mined (95% interval)", "Answers", "Unsure"], rows, notes)


def provenance_of(project: Project, catalog: Catalog) -> Provenance:
    """Record for a snapshot which settings and models made the catalog, and how pure it is."""
    teacher: dict[str, Any] = {}
    if catalog.has("segments"):
        result = (project.workspace.record("label") or {}).get("result", {})
        ids = catalog.segments(columns=["teacher_id"])["teacher_id"]
        teacher = {"name": result.get("teacher", "a teacher"), "id": next(iter(ids), None)}
        with suppress(TacetError):
            if (model := teacher_model(project)).identity() == teacher["id"]:
                teacher |= {"name": model.title, "sources": list(model.sources())}
    miner, purity = _miner_and_purity(project, catalog) if catalog.has("excerpts") else ({}, {})
    settings = project.settings.model_dump(mode="json", include=_MINING_SETTINGS)
    return Provenance(settings, miner, teacher, purity)


def _miner_and_purity(project: Project, catalog: Catalog) -> tuple[dict[str, Any], dict[str, Any]]:
    """Describe the rows' miner, and each measurement of purity at the rows' own thresholds."""
    runs = catalog.runs(columns=["source", "threshold", "detector_id", "miner"], rejected=True)
    if runs.empty:
        return {}, {}
    thresholds = dict(zip(runs["source"], runs["threshold"].tolist(), strict=True))
    miner = {"name": runs["miner"][0], "id": runs["detector_id"][0], "thresholds": thresholds}
    purity: dict[str, list[dict[str, Any]]] = {source: [] for source in thresholds}
    with suppress(TacetError):
        if (stated := Purity.of(project)).thresholds.detector_id == miner["id"]:
            songs = stated.thresholds.songs
            where = f"on {len(songs)} calibration song(s), and not on this music"
            for source, found in stated.thresholds.sources.items():
                is_same = found.threshold == thresholds.get(source) and found.raised_from is None
                if stated.applies and is_same and (share := found.excerpt_purity):
                    figures = {"purity": share.value, "low": share.low, "high": share.high}
                    purity[source].append(figures | {"songs": songs, "from": where})
            miner["name"] = " and ".join(map(miners.miner_title, miners.chosen_miners(project)))
    for source, finding in review_findings(project).items():
        where = f"before any rejection, from a listener's {finding.n_answers} answers"
        where += ", which also chose the threshold" * finding.chose_threshold
        purity[source] += [finding.to_json() | {"from": where}] if finding.purity else []
    return miner, purity
