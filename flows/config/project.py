"""A workspace with its settings, and the one way to change those.

Options are checked first, then written once, and never taken back. Several commands may start at
once, as in a sweep: each changes the file under a lock, and keeps the settings that it began with.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from datasets_catalog.base.errors import MissingStageError, UsageError
from datasets_catalog.base.workspace import HELD_OUT_FILE, Workspace
from datasets_catalog.labelled.musdb_layout import Splits, find_partial_songs, find_splits
from datasets_catalog.labelled.song_cache import SongCache
from datasets_catalog.labelled.songs import Song
from datasets_catalog.labelled.stem_sets import find_stem_songs
from datasets_catalog.labelled.weak_labels import read_weak_labels
from datasets_catalog.unlabeled.collection import Collection
from datasets_catalog.unlabeled.scan import Listing, open_collection, scan
from separator.loading.reference import ModelReference
from separator.teaching.settings import BOTH, DETECTOR, SEPARATOR
from silence_detector.settings import WHISPER_BASE

from ..migrations import ReleasedWorkspace, migrate
from .choices import Choices
from .miners import architecture_of, detector_folder, model_reference
from .request import Request, open_workspace
from .settings import Settings

if TYPE_CHECKING:
    from datasets_catalog.catalog.reader import Catalog

log = logging.getLogger(__name__)


def configure(
    workspace: str | Path,
    *,
    preset: str | None = None,
    musdb: str | Path | None = None,
    stems: str | Path | None = None,
    unlabeled: Sequence[str | Path] = (),
    config: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    name: str | None = None,
    unset: Sequence[str] = (),
) -> Settings:
    """Create a workspace or change its settings, as the command line's options do.

    `overrides` has dotted keys, such as {"separator.steps": 500}, and `unset` takes such choices
    back. `unlabeled` adds collections. With a `name` of your own, the changes to `separator` hold
    only for the run with that name.
    """
    folders = {"data.musdb": musdb, "data.stems": stems}
    values = {key: path for key, path in folders.items() if path} | dict(overrides or {})
    request = Request(open_workspace(workspace), preset, config, values, unlabeled, unset, name)
    return store(request, checked(request)).settings


def checked(request: Request, dry_run: bool = False) -> Choices:
    """Return the choices that `request` leads to, or refuse a wrong one. Nothing is written."""
    before = _stored(request.workspace)
    choices = request.applied_to(before)
    if not before or choices.user != before.user:
        from .checks import check_choices  # it opens audio, tables and models

        check_choices(choices, before, request.run, load_models=not dry_run)
    return choices


def store(request: Request, choices: Choices) -> Choices:
    """Store a request whose `checked` result is `choices`, and migrate an outdated workspace."""
    workspace = request.workspace
    if choices != _stored(workspace):
        with workspace.writing("settings", wait=True):  # another command may have come between
            choices = request.applied_to(before := _stored(workspace))
            if before and before.is_outdated:
                migrate(workspace.root, partial(architecture_of, workspace.root))
            choices.write(workspace)
    return choices


def _stored(workspace: Workspace) -> Choices | None:
    """Read the workspace's choices, or return None if it does not exist yet."""
    return Choices.read(workspace) if workspace.settings_path.exists() else None


@dataclass(frozen=True)
class Project:
    """A workspace with its settings, and the songs, collections and models that those name."""

    workspace: Workspace
    settings: Settings
    retry_failed: bool = False
    """Whether this command tries the files that failed again."""

    @classmethod
    def open(cls, path: str | Path) -> "Project":
        """Open a workspace of any release for reading. It needs no write access."""
        choices = Choices.read(workspace := open_workspace(path))
        workspace = ReleasedWorkspace(workspace.root) if choices.is_outdated else workspace
        return cls(workspace, choices.settings)

    @classmethod
    def start(cls, request: Request, retry_failed: bool = False) -> "Project":
        """Check a command's options, store them, and return the project that they describe."""
        data = (choices := checked(request)).settings.data
        if not (data.musdb or data.unlabeled or data.stems or data.snapshot):
            Choices.read(request.workspace)  # a mistyped workspace is an error, not a new folder
        settings = store(request, choices).settings
        return cls(Workspace(request.workspace.root), settings, retry_failed)

    @classmethod
    def preview(cls, request: Request) -> "Project":
        """Return the project that `start` would, but write nothing and load no model."""
        return cls(ReleasedWorkspace(request.workspace.root), checked(request, True).settings)

    def path(self, stored: str) -> Path:
        """Return the file that a setting names. A relative path is read from the workspace."""
        return self.workspace.root / stored

    def model(self, name: str, config: str = "", trust_class: str = "") -> ModelReference:
        """Return the separator that a setting names."""
        return model_reference(self.workspace.root, name, config, trust_class)

    @cached_property
    def cache(self) -> SongCache:
        """The cache of decoded labelled songs."""
        return SongCache(self.workspace.cache / "songs")

    @cached_property
    def splits(self) -> Splits:
        """The training, validation and test songs of the labelled set."""
        data = self.settings.data
        if not data.musdb:
            raise MissingStageError("No labelled songs are given: add --musdb DIR.")
        return find_splits(self.path(data.musdb), data.sources, data.validation_songs)

    @cached_property
    def test_songs(self) -> list[Song]:
        """The test songs of the labelled set, and the user's further ones."""
        data, own = self.settings.data, self.splits.test
        more = (
            find_partial_songs(self.path(data.test_songs), data.sources) if data.test_songs else []
        )
        names = {song.name.casefold() for song in own}
        return own + [song for song in more if song.name.casefold() not in names]

    @cached_property
    def stem_songs(self) -> list[Song]:
        """The songs of the stem set, if there is one."""
        data = self.settings.data
        if not data.stems:
            return []
        overrides = self.path(data.stem_overrides) if data.stem_overrides else None
        return find_stem_songs(self.path(data.stems), data.sources, overrides)

    @property
    def encoder(self) -> str:
        """The detector's pretrained encoder: its name, its folder's full path, or nothing."""
        name = self.settings.detector.encoder
        return name if name in ("", WHISPER_BASE) else str(self.path(name))

    @property
    def training_data(self) -> Path:
        """The source of the excerpts and stems to train on: a snapshot, or this workspace."""
        return self.path(self.settings.data.snapshot)

    def training_catalog(self) -> "Catalog":
        """Open the catalog of `training_data`."""
        from datasets_catalog.catalog.reader import Catalog  # pandas

        return Catalog(self.training_data)

    def has_table(self, name: str) -> bool:
        """Tell whether the catalog of `training_data` has this table."""
        return any((Workspace(self.training_data).catalog / name).rglob("*.parquet"))

    @property
    def has_collection(self) -> bool:
        """Whether there are or will be excerpts. A machine that only trains may lack the music."""
        if self.settings.data.snapshot:
            return self.has_table("excerpts")
        return bool(self.settings.data.unlabeled) or (self.workspace.catalog / "excerpts").exists()

    @property
    def has_student(self) -> bool:
        """Whether there is a teacher, or a snapshot of a teacher's pseudo-stems."""
        if self.settings.data.snapshot:
            return self.has_table("segments")
        return bool(self.settings.teacher.model)

    @property
    def collections(self) -> dict[str, Collection]:
        """The collections to mine, by name."""
        data, root = self.settings.data, self.workspace.root
        return {k: open_collection(v, root, data.zip_code_page) for k, v in data.unlabeled.items()}

    @cached_property
    def files(self) -> Listing:
        """The files of every collection, listed once for a command."""
        return scan(self.collections, self.settings.data.exclude)

    @property
    def detector_folder(self) -> Path:
        """The folder of this workspace's detector, or of the borrowed one."""
        return detector_folder(self.workspace, self.settings.data.detector)

    @property
    def held_out_index(self) -> Path | None:
        """The index of held-out songs: this workspace's, or else the borrowed detector's."""
        paths = (each / HELD_OUT_FILE for each in (self.workspace.detector, self.detector_folder))
        return next((path for path in paths if path.exists()), None)

    def check_output(self, out: Path) -> None:
        """Refuse an output folder inside an input, where its audio would be mined in its turn."""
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
        run = self.settings.separator
        if (data.musdb or self.settings.teacher.model) and not (run.init or run.is_custom):
            import torch

            from separator.models.registry import build_model

            with torch.device("meta"):  # its package may be missing; no weights are made
                build_model(run, data.sources)
        if data.weak_labels and not data.detector:
            read_weak_labels(self.path(data.weak_labels), data.sources)
