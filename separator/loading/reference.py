"""Resolve the name that a user gives as MODEL, and open that model. Only opening needs torch."""

import contextlib
import importlib.util
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from datasets_catalog.base.errors import MissingStageError, UsageError
from datasets_catalog.base.files import digest, digest_file
from datasets_catalog.base.workspace import MODEL_FILE
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from separator.loading import bags
from separator.loading.bags import Bag
from separator.loading.msst import MsstModel, describe_checkpoint
from separator.models.settings import is_class_name
from tacet_training.model_files import load_weights, model_file, read_description

if TYPE_CHECKING:
    from separator.models.base import SeparationModel

_YAML_SUFFIXES = (".yaml", ".yml")
_CHECKPOINT_SUFFIXES = (".ckpt", ".chpt", ".pt", ".pth", ".bin")


@dataclass(frozen=True)
class OwnModel:
    """A model file that tacet wrote, and the description in its metadata."""

    path: Path
    description: Mapping[str, Any]

    @property
    def architecture(self) -> str | None:
        """The model's `separator.model`, unless its description is damaged."""
        settings = self.description.get("settings")
        return settings.get("model") if isinstance(settings, Mapping) else None

    def classes(self) -> Iterator[str]:
        """Yield the users' classes that the file names, for its members too."""
        if is_class_name(name := str(self.architecture)):
            yield name
        members = self.description.get("members")
        for member in members if isinstance(members, list) else ():
            yield from OwnModel(self.path, member if isinstance(member, Mapping) else {}).classes()


@dataclass(frozen=True)
class UserClass:
    """A trusted `package.module:Class` that is a model by itself."""

    architecture: str


@dataclass(frozen=True)
class ModelReference:
    """A separator as the user names it.

    Args:
        name: A tacet separator's folder or file, a published name such as `htdemucs`, a file or
            bag of the `demucs` package, a checkpoint, or `package.module:Class`.
        config: The YAML of a Music-Source-Separation-Training checkpoint.
        trust_class: The one `package.module:Class` that may be imported for this model.
    """

    name: str
    config: str = ""
    trust_class: str | None = None

    @property
    def is_class(self) -> bool:
        """Whether the name is a `package.module:Class`, and no file."""
        return is_class_name(self.name) and not os.path.lexists(self.name)

    @property
    def is_path(self) -> bool:
        """Whether the name is a path. What exists on disk wins over a class or published name."""
        looks_so = Path(self.name).name != self.name or "." in self.name
        return not self.is_class and (looks_so or os.path.lexists(self.name))

    @property
    def title(self) -> str:
        """A short name, for folders and reports."""
        if not self.is_path:
            return self.name.rpartition(":")[2]
        path = _absolute(self.name)
        if path.name == MODEL_FILE:
            return path.parent.name
        return path.stem if path.is_file() else path.name

    def absolute(self) -> Self:
        """Give the same model, named so that it is found from any working directory."""
        return replace(
            self,
            name=str(_absolute(self.name)) if self.is_path else self.name,
            config=self.config and str(_absolute(self.config)),
        )

    def identity(self) -> str:
        """Give 16 hex digits that name the model by its content, wherever its files lie.

        It loads and downloads no weights, and raises a `TacetError` if there is no such model.
        """
        content: list[object]
        match found := self.find():
            case OwnModel():
                classes = sorted(set(found.classes()))
                content = [digest_file(found.path), *map(_source_digest, classes)]
            case UserClass():
                content = [self.name, _source_digest(self.name)]
            case MsstModel():
                content = [digest_file(found.path), digest_file(found.config)]
            case Bag(paths=()):
                content = [self.name]
            case Bag():
                content = [*map(digest_file, found.paths), found.weights, found.segment_s]
        return digest(content)

    def sources(self) -> tuple[str, ...]:
        """Give the model's sources. A class or a `demucs` model has to be opened for that."""
        found = self.find()
        if isinstance(found, MsstModel):
            return found.sources
        if isinstance(found, OwnModel) and len(found.description.get("sources") or ()) > 1:
            return tuple(found.description["sources"])
        return open_model(self).sources

    def architecture(self) -> str | None:
        """Name the model's architecture, if that is known without loading or downloading it."""
        return self.find().architecture

    def trained_on(self) -> str:
        """Say what a published model is known to have been trained on; nothing for any other."""
        found = self.find()
        return "; ".join(found.trained_on()) if isinstance(found, Bag) else ""

    def test_songs_warning(self) -> str:
        """Give a warning if the model is known to have heard MUSDB18's test songs, or nothing."""
        if bags.WITH_TEST_SONGS not in self.trained_on():
            return ""
        return (
            f"{self.title} was trained on the test songs of MUSDB18. On those songs, its scores "
            "and those of a model that learns from it are too high: test on other songs, or use "
            "htdemucs."
        )

    def find(self) -> OwnModel | UserClass | MsstModel | Bag:
        """Tell which kind of model this is and where its files are, or raise if there is none."""
        if not self.name:
            raise UsageError("The model's name is empty: give a path, or a name such as htdemucs.")
        try:
            found = self._find()
        except OSError as error:
            raise UsageError(f"Cannot read {self.name}: {str(error.strerror).lower()}.") from error
        if self.config and not isinstance(found, MsstModel):
            raise UsageError(
                f"{self.name} describes itself, so leave out {self.config}: --model-config is for "
                "a checkpoint file of Music-Source-Separation-Training."
            )
        return found

    def _find(self) -> OwnModel | UserClass | MsstModel | Bag:
        """Resolve the name as a class, a `demucs` model or bag, tacet's file or a checkpoint."""
        if self.is_class:
            _check_trust("The model is", self.name, self.trust_class)
            return UserClass(self.name)
        if not self.is_path:
            return bags.published_bag(self.name)
        path = _named_file(_absolute(self.name))
        if path.suffix in _YAML_SUFFIXES:
            return bags.local_bag(path)
        tags = bags.metadata_of(path)
        if "tacet" in tags or (path.name == MODEL_FILE and not self.config and "klass" not in tags):
            return _find_own(path, self.trust_class)
        if not self.config and path.suffix.lower() not in _CHECKPOINT_SUFFIXES:
            return Bag((path.stem,), paths=(path,))
        beside = filter(Path.is_file, map(path.with_suffix, _YAML_SUFFIXES))
        if config := _absolute(self.config) if self.config else next(beside, None):
            return describe_checkpoint(path, config)
        raise UsageError(
            f"{path} does not say which model it is: give its YAML with --model-config."
        )


def open_model(reference: ModelReference, default_sources: Sequence[str] = ()) -> "SeparationModel":
    """Load any model, on the CPU and in eval mode. One with a single target gives the rest too.

    `default_sources` is for a class that has no `sources` of its own; empty for the usual four.
    """
    found = reference.find()
    from separator.loading import opening
    from separator.models.combination import with_rest

    match found:
        case OwnModel():
            model = load_separator(found.path, reference.trust_class)
        case UserClass():
            model = opening.open_class(reference.name, default_sources or DEFAULT_SOURCES)
        case MsstModel():
            model = opening.open_checkpoint(found)
        case Bag():
            model = opening.open_bag(reference.name, found)
    if len(model.sources) == 1:
        model = with_rest(model, (model.sources[0], f"no_{model.sources[0]}"))
    return model.eval()


def load_separator(path: str | Path, trust_class: str | None = None) -> "SeparationModel":
    """Load a tacet separator from its file or folder, on the CPU and in eval mode.

    A file that names a user's class loads only if `trust_class` is that `package.module:Class`.
    """
    from separator.loading.model_file import restore

    found = _find_own(Path(path).expanduser(), trust_class)
    return restore(found.path, found.description, load_weights(found.path, "separator")[0])


def _find_own(path: Path, trust_class: str | None) -> OwnModel:
    """Read a tacet separator's description, and refuse any class in it but `trust_class`."""
    found = OwnModel(model_file(path), read_description(path, "separator"))
    for name in found.classes():
        _check_trust(f"{path} needs", name, trust_class)
    return found


def _check_trust(subject: str, name: str, trust_class: str | None) -> None:
    """Refuse to import the class `name` unless the user has trusted that very class."""
    if name != trust_class:
        raise UsageError(
            f"{subject} the class {name}, and importing it runs its code. "
            f"If you trust that code, pass --trust-class {name}."
        )


def _named_file(path: Path) -> Path:
    """Find the weights, or the bag's YAML, that a file, a folder or FOLDER/NAME means."""
    if path.is_file():
        return path
    if (path / MODEL_FILE).is_file():
        return path / MODEL_FILE
    if path.is_dir():
        suffixes = (*bags.WEIGHTS_SUFFIXES, *_CHECKPOINT_SUFFIXES)
        files = sorted(file for file in path.iterdir() if file.suffix in suffixes)
        if len(files) > 1:
            names = ", ".join(file.name for file in files[:8])
            raise UsageError(f"{path} holds {len(files)} models ({names}): name one, or a bag.")
        if files:
            return files[0]
    elif (listing := path.with_name(f"{path.name}.yaml")).is_file():
        return listing
    elif path.parent.is_dir():
        with contextlib.suppress(UsageError):
            return bags.local_weights(path.parent, path.name)
    raise MissingStageError(f"There is no separator at {path}: check the path, or train one.")


def _absolute(name: str) -> Path:
    """Make a path absolute, with `~` expanded and links kept."""
    return Path(os.path.abspath(os.path.expanduser(name)))  # noqa: PTH100, PTH111 - keeps links


def _source_digest(name: str) -> str:
    """Digest the file that defines a trusted class. Finding it imports the packages above it."""
    module = name.partition(":")[0]
    try:
        spec = importlib.util.find_spec(module)
    except (ImportError, ValueError):  # The second, for a module that was made in memory.
        spec = None
    if spec is None and module not in sys.modules:
        raise UsageError(
            f"Cannot import the model {name}: install its package, or add its folder to PYTHONPATH."
        )
    source = Path(spec.origin or "") if spec else Path()
    return digest_file(source) if source.is_file() else ""
