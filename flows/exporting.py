"""From a user's choice of rows to an export, with what only the workspace knows about them."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from datasets_catalog.base.errors import TacetError, UsageError, did_you_mean
from datasets_catalog.catalog.reader import Catalog, read_saved_excerpts, read_saved_segments
from datasets_catalog.catalog.snapshot_record import Provenance, SnapshotRecord
from datasets_catalog.catalog.verdicts import drop_rejected
from datasets_catalog.export.audio_files import Exported, export_excerpts, export_stems
from datasets_catalog.export.snapshot import export_snapshot
from separator.loading.source_names import are_source_names, matching_sources, standard_names

from .config.configuration import open_workspace
from .config.project import Project
from .models.teachers import teacher_model
from .report.purity import provenance_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choice:
    """The options of `tacet export` that choose rows."""

    sources: Sequence[str]
    collections: Sequence[str]
    excerpts: Path | None
    segments: Path | None
    min_confidence: float
    sample: int | None

    def excerpts_of(self, catalog: Catalog) -> pd.DataFrame:
        wanted = {"source": self.sources, "collection": self.collections}
        filters: dict[str, Any] = {k: _known(catalog, k, v) for k, v in wanted.items() if v}
        if not self.excerpts:
            return self._sampled(catalog.excerpts(**filters))
        rows = read_saved_excerpts(self.excerpts)
        for column, names in filters.items():
            rows = rows[rows[column].isin(names)]
        return self._sampled(drop_rejected(rows, catalog.verdicts()))

    def segments_of(self, catalog: Catalog) -> pd.DataFrame:
        rows = catalog.segments(confidence=slice(self.min_confidence, None))
        if self.collections:
            rows = rows[rows["collection"].isin(_known(catalog, "collection", self.collections))]
        if self.segments:
            saved = catalog.current_segments(read_saved_segments(self.segments))
            rows = rows[rows["segment_id"].isin(saved["segment_id"])]
        return self._sampled(rows)

    def _sampled(self, rows: pd.DataFrame) -> pd.DataFrame:
        is_more = self.sample and self.sample < len(rows)
        return rows.sample(self.sample, random_state=0).sort_index() if is_more else rows


def _known(catalog: Catalog, column: str, names: Sequence[str]) -> list[str]:
    """`names` as the catalog spells them."""
    known = set[str]()
    if catalog.has("runs"):
        known |= set(catalog.runs(columns=[column], rejected=True)[column])
    if column == "collection" and catalog.has("segments"):
        known |= set(catalog.segments(columns=[column])[column])
    spellings = {name.casefold(): name for name in known}
    for name in names:
        if name.casefold() not in spellings:
            raise UsageError(
                f"No row has the {column} {name!r}: the catalog has "
                f"{', '.join(sorted(known)) or 'none'}.{did_you_mean(name, sorted(known))}"
            )
    return [name if name in known else spellings[name.casefold()] for name in names]


class Exporter:
    """Writes a choice of a workspace's or a snapshot's rows in one of the three layouts."""

    def __init__(self, workspace: Path, out: Path, choice: Choice) -> None:
        self._catalog, self._out, self._choice = Catalog(workspace), out, choice
        has_settings = open_workspace(workspace).settings_path.exists()
        self._project = Project.open(workspace) if has_settings else None
        if self._project:
            self._project.check_output(out)

    def excerpts(
        self,
        audio_format: Literal["flac", "wav", "mp3"],
        manifest_format: Literal["parquet", "csv"],
    ) -> pd.DataFrame:
        rows = self._choice.excerpts_of(self._catalog)
        return export_excerpts(
            self._catalog,
            rows,
            self._out,
            audio_format=audio_format,
            manifest_format=manifest_format,
        )

    def snapshot(self) -> SnapshotRecord:
        """It holds excerpts and segments, unless a file of rows is given for only one kind."""
        catalog, choice = self._catalog, self._choice
        has_excerpts = choice.excerpts or (catalog.has("excerpts") and not choice.segments)
        has_segments = choice.segments or (catalog.has("segments") and not choice.excerpts)
        return export_snapshot(
            catalog,
            self._out,
            excerpts=choice.excerpts_of(catalog) if has_excerpts else None,
            segments=choice.segments_of(catalog) if has_segments else None,
            provenance=self._provenance(),
        )

    def _provenance(self) -> Provenance | None:
        return provenance_of(self._project, self._catalog) if self._project else None

    def stems(self, names: Sequence[str], audio_format: Literal["wav", "flac"]) -> pd.DataFrame:
        """The files get these `names`, or else those that the teacher itself gives its stems."""
        catalog, project = self._catalog, self._project
        rows, stems = self._choice.segments_of(catalog), catalog.stem_sources
        if names and (len(names) < 2 or not are_source_names(names) or "mixture" in names):
            raise UsageError("--sources takes two or more distinct names, such as vocals,other.")
        names = names or self._teachers_names(stems)
        groups = matching_sources(stems, names)
        if len(groups) < len(names) or sum(map(len, groups.values())) < len(stems):
            raise UsageError(
                f"The teacher's stems ({', '.join(stems)}) do not sum into {', '.join(names)}: "
                "name some of them, and `other` for the rest."
            )
        files = {
            name: Exported(source, [stems[index] for index in groups[name]])
            for name, source in zip(names, standard_names(names), strict=True)
        }
        has_songs = project and project.settings.data.musdb
        valid = project.cache.load(project.splits.valid) if project and has_songs else []
        return export_stems(catalog, rows, self._out, files, valid, audio_format)

    def _teachers_names(self, stems: Sequence[str]) -> Sequence[str]:
        own = self._catalog.snapshot.teacher.get("sources") if self._catalog.snapshot else None
        if self._project:
            with suppress(TacetError):
                own = teacher_model(self._project).sources()
        if own and list(standard_names(own)) == list(stems):
            return list(own)
        log.warning("The teacher is not here to name its stems: give --sources for other names.")
        return stems
