"""The exports that need what only a workspace's settings know: its models and labelled songs."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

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
from .models.teachers import teacher_model
from .report.purity import provenance_of

log = logging.getLogger(__name__)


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
        provenance = provenance_of(project, catalog)
    return write_snapshot(catalog, Path(folder).expanduser(), excerpts, segments, provenance)


def teachers_names(catalog: Catalog, project: Project | None) -> Sequence[str]:
    """Give the teacher's own names for the catalog's stems, so that its YAML fits an export."""
    own = catalog.snapshot.teacher.get("sources") if catalog.snapshot else None
    with suppress(TacetError):
        own = teacher_model(project).sources() if project else own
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
