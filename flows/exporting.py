"""The exports that need what only a workspace's settings know: its models and labelled songs."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from datasets_catalog.base.errors import TacetError
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.snapshot_record import Provenance, SnapshotRecord
from datasets_catalog.export.snapshot import write_snapshot
from datasets_catalog.held_out.gate import load_apart
from datasets_catalog.labelled.song_cache import CachedSong
from datasets_catalog.labelled.sources import standard_names

from .config.project import Project
from .models import miners
from .models.teachers import teacher_model
from .report.purity import Purity, review_findings

log = logging.getLogger(__name__)

_MINING_SETTINGS = {"preset", "miner", "calibration", "extraction", "teacher"}


def project_of(catalog: Catalog) -> Project | None:
    """Open the settings of a catalog's workspace. A snapshot has none."""
    return Project.open(catalog.root) if Workspace(catalog.root).settings_path.exists() else None


def export_snapshot(
    catalog: Catalog,
    folder: str | Path,
    *,
    excerpts: pd.DataFrame | None = None,
    segments: pd.DataFrame | None = None,
    provenance: Provenance | None = None,
) -> SnapshotRecord:
    """Freeze these rows with their audio, or with neither given all that the catalog has.

    Rejected rows, and those of test or validation songs, stay out. `provenance` is by default the
    workspace's. The folder is new or empty, and gets nothing unless it gets everything.
    """
    if not provenance and (project := project_of(catalog)):
        settings = project.settings.model_dump(mode="json", include=_MINING_SETTINGS)
        miner, purity = _miner_and_purity(project, catalog) if catalog.has("excerpts") else ({}, {})
        teacher = _teacher(project, catalog) if catalog.has("segments") else {}
        provenance = Provenance(settings, miner, teacher, purity)
    return write_snapshot(catalog, Path(folder).expanduser(), excerpts, segments, provenance)


def _teacher(project: Project, catalog: Catalog) -> dict[str, Any]:
    """Describe the segments' teacher: its name, its id, and its sources if it is still here."""
    result = (project.workspace.record("label") or {}).get("result", {})
    ids = catalog.segments(columns=["teacher_id"])["teacher_id"]
    teacher = {"name": result.get("teacher", "a teacher"), "id": next(iter(ids), None)}
    with suppress(TacetError):
        if (model := teacher_model(project)).identity() == teacher["id"]:
            teacher |= {"name": model.title, "sources": list(model.sources())}
    return teacher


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
                share = found.excerpt_purity
                if share and stated.holds_at(source, thresholds.get(source)):
                    figures = {"purity": share.value, "low": share.low, "high": share.high}
                    purity[source].append(figures | {"songs": songs, "from": where})
            miner["name"] = " and ".join(map(miners.miner_title, miners.chosen_miners(project)))
    for source, finding in review_findings(project).items():
        where = f"before any rejection, from a listener's {finding.n_answers} answers"
        where += ", which also chose the threshold" * finding.chose_threshold
        purity[source] += [finding.to_json() | {"from": where}] if finding.purity else []
    return miner, purity


def teachers_names(catalog: Catalog, project: Project | None) -> Sequence[str]:
    """Give the teacher's own names for the catalog's stems, so that its YAML fits an export."""
    teacher = _teacher(project, catalog) if project else (catalog.snapshot or Provenance()).teacher
    own = teacher.get("sources")
    if own and list(standard_names(own)) == list(catalog.stem_sources):
        return list(own)
    log.warning("The teacher is not here to name its stems: give --sources for other names.")
    return catalog.stem_sources


def validation_songs(project: Project | None) -> list[CachedSong]:
    """Load a workspace's validation songs, less any that is by its sound a test song."""
    if not (project and project.settings.data.musdb):
        return []
    splits = project.splits
    return load_apart(project.cache, splits.train, splits.valid, project.test_songs)[1]
