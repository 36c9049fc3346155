"""The purity of what is mined, as calibration and a listener have measured it."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from datasets_catalog.base.errors import MissingStageError
from datasets_catalog.calibration.answers import Answers
from datasets_catalog.calibration.review import Finding, Review
from datasets_catalog.demo import are_demo_songs, is_demo_folder
from datasets_catalog.ingest.thresholds import Thresholds, shifted
from separator.teaching.miner import level_of
from separator.teaching.settings import SEPARATOR

from ..config.miners import miner_choices
from ..config.project import Project
from ..models import miners
from .results import Table, counted

log = logging.getLogger(__name__)

_LEAST_SONGS = 3
_SONGS_NAMED = 8
_HEADER = ["", "Threshold", "Precision", "Recall", "Evidence", "Excerpt purity", "95th pct."]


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

    def holds_at(self, source: str, threshold: float | None) -> bool:
        """Say whether calibration's figures describe what this threshold mines of the source."""
        found = self.thresholds.sources[source]
        is_calibrated = threshold == found.threshold and found.raised_from is None
        return self.applies and threshold is not None and is_calibrated

    def table(self) -> Table:
        """Tabulate each source's threshold, with its figures if they are for that threshold."""
        rows, notes = [], []
        for source, found in self.thresholds.sources.items():
            value = self.project.settings.extraction.thresholds.get(source, found.threshold)
            if value != found.threshold or found.raised_from is not None:
                who = "The settings" if value != found.threshold else "A listener's answers"
                notes.append(f"{who} move the threshold of {source}, so no figure describes it.")
            holds = self.holds_at(source, value)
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
        """Give the table of thresholds and their figures as Markdown."""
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
