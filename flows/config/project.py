"""A workspace with its settings, and the songs that those name."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from datasets_catalog.base.errors import MissingStageError, UsageError
from datasets_catalog.base.workspace import HELD_OUT_FILE, Workspace
from datasets_catalog.labelled.musdb_layout import Splits, find_partial_songs, find_splits
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.songs import Song
from datasets_catalog.labelled.stem_sets import find_stem_songs
from datasets_catalog.labelled.weak_labels import read_weak_labels
from datasets_catalog.unlabeled.collection import Collection
from datasets_catalog.unlabeled.kinds import open_collection
from datasets_catalog.unlabeled.scan import Listing, scan
from separator.loading.reference import ModelReference
from separator.teaching.settings import BOTH, DETECTOR, SEPARATOR

from .configuration import checked, open_workspace
from .paths import detector_folder, model_reference
from .remembering import load_settings, remembering
from .request import Request
from .settings import Settings

if TYPE_CHECKING:
    from datasets_catalog.catalog.reader import Catalog

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Project:
    workspace: Workspace
    settings: Settings
    retry_failed: bool = False
    """Whether this command tries the files that failed again."""

    @classmethod
    def open(cls, path: str | Path, retry_failed: bool = False) -> "Project":
        workspace = open_workspace(path)
        return cls(workspace, load_settings(workspace), retry_failed)

    @classmethod
    @contextmanager
    def start(
        cls, request: Request, retry_failed: bool = False, dry_run: bool = False
    ) -> Iterator["Project"]:
        """Check a command's options, store them, and yield the project that they describe.

        Inside the block `open` gives these settings, whatever other commands store meanwhile.
        A dry run writes nothing, and loads no model.
        """
        workspace, settings = request.workspace, checked(request, dry_run).settings
        if dry_run:
            yield cls(workspace, settings, retry_failed)
            return
        data = settings.data
        if not (data.musdb or data.unlabeled or data.stems or data.snapshot):
            load_settings(workspace)  # a mistyped workspace is an error, not a new folder
        with remembering(workspace, request) as settings:
            yield cls(workspace, settings, retry_failed)

    def path(self, stored: str) -> Path:
        """A path of the settings, where one inside the workspace is relative to it."""
        return self.workspace.root / stored

    def model(self, name: str, config: str = "", trust_class: str = "") -> ModelReference:
        return model_reference(self.workspace, name, config, trust_class)

    @cached_property
    def cache(self) -> SongCache:
        return SongCache(self.workspace.cache / "songs")

    @cached_property
    def splits(self) -> Splits:
        data = self.settings.data
        if not data.musdb:
            raise MissingStageError("No labelled songs are given: add --musdb DIR.")
        return find_splits(self.path(data.musdb), data.sources, data.validation_songs)

    @cached_property
    def test_songs(self) -> list[Song]:
        """Those of the labelled set, and the user's further ones."""
        data, own = self.settings.data, self.splits.test
        more = (
            find_partial_songs(self.path(data.test_songs), data.sources) if data.test_songs else []
        )
        names = {song.name.casefold() for song in own}
        return own + [song for song in more if song.name.casefold() not in names]

    @cached_property
    def stem_songs(self) -> list[Song]:
        data = self.settings.data
        if not data.stems:
            return []
        return find_stem_songs(self.path(data.stems), data.sources, self._stem_overrides)

    @property
    def _stem_overrides(self) -> Path | None:
        stored = self.settings.data.stem_overrides
        return self.path(stored) if stored else None

    @property
    def training_data(self) -> Path:
        """What runs learn from, besides the labelled songs: a snapshot, or this workspace."""
        return self.path(self.settings.data.snapshot)

    def training_catalog(self) -> "Catalog":
        from datasets_catalog.catalog.reader import Catalog  # pandas

        return Catalog(self.training_data)

    def has_table(self, name: str) -> bool:
        """Whether `training_data` has it."""
        return any((Workspace(self.training_data).catalog / name).rglob("*.parquet"))

    @property
    def has_collection(self) -> bool:
        """A machine that only trains may have a catalog without the music that it came from."""
        if self.settings.data.snapshot:
            return self.has_table("excerpts")
        return bool(self.settings.data.unlabeled) or (self.workspace.catalog / "excerpts").exists()

    @property
    def has_student(self) -> bool:
        if self.settings.data.snapshot:
            return self.has_table("segments")
        return bool(self.settings.teacher.model)

    @property
    def collections(self) -> dict[str, Collection]:
        data, root = self.settings.data, self.workspace.root
        return {k: open_collection(v, root, data.zip_code_page) for k, v in data.unlabeled.items()}

    @cached_property
    def files(self) -> Listing:
        """Those of every collection, listed once for a command."""
        return scan(self.collections, self.settings.data.exclude)

    @property
    def detector_folder(self) -> Path:
        return detector_folder(self.workspace, self.settings.data.detector)

    @property
    def held_out_index(self) -> Path | None:
        """Of the test and validation songs: this workspace's, or else the borrowed detector's."""
        paths = [
            folder / HELD_OUT_FILE for folder in (self.workspace.detector, self.detector_folder)
        ]
        wanted = self.settings.extraction.skip_test_songs
        return next((path for path in paths if wanted and path.exists()), None)

    def _check_architecture(self) -> None:
        """Its package may not be installed. On the meta device, no weights are made."""
        separator = self.settings.separator
        if not (separator.init or separator.is_custom):
            import torch

            from separator.models.registry import build_model

            with torch.device("meta"):
                build_model(separator, self.settings.data.sources)

    def check_output(self, out: Path) -> None:
        """Audio that is written into a collection would be mined in its turn."""
        data = self.settings.data
        for stored in filter(None, (data.musdb, data.stems, *data.unlabeled.values())):
            if out.resolve().is_relative_to(self.path(stored).resolve()):
                raise UsageError(f"{out} is inside the input folder {stored}: choose another.")

    def check_inputs(self) -> None:
        """Fail at once on an input that a late stage would fail on, hours into a run."""
        data = self.settings.data
        if data.snapshot:
            raise UsageError(
                "This workspace trains on a snapshot, so there is nothing to mine: use `tacet "
                "train` and `tacet evaluate`, or go back with --unset data.snapshot."
            )
        given = data.detector or self.settings.miner.model or self.settings.teacher.model
        if not (data.musdb or given or self.settings.miner.kind not in (DETECTOR, SEPARATOR, BOTH)):
            raise MissingStageError(
                "There is nothing to learn from: add labelled songs with --musdb DIR, or a "
                "separator with --teacher MODEL."
            )
        if data.musdb and not self.test_songs:
            log.warning("%s has no test/ folder, so nothing will be scored.", data.musdb)
        if not data.unlabeled:
            raise MissingStageError("No collection is given: add --unlabeled DIR.")
        if data.musdb or self.settings.teacher.model:
            self._check_architecture()
        if data.stems and not data.detector:
            log.info("The stem set has %d usable song(s).", len(self.stem_songs))
        if data.weak_labels and not data.detector:
            read_weak_labels(self.path(data.weak_labels), data.sources)
