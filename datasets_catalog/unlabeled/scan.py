"""Open each collection by the kind that reads it, and list the files of them all."""

import logging
import os
import platform
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from datasets_catalog.audio.listing import EXCLUDED, ListingFilter, suffix_of
from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.files import digest, printable
from datasets_catalog.base.registry import Registry
from datasets_catalog.unlabeled.archive import ZipCollection
from datasets_catalog.unlabeled.collection import (
    Collection,
    FilteredCollection,
    FolderCollection,
    ListedFile,
    copy_heartbeat,
)
from datasets_catalog.unlabeled.lists import LIST_SUFFIXES, ListCollection, local_path_of
from datasets_catalog.unlabeled.remote import RemoteCollection, has_secret, scheme_of

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class FoundFile:
    """A listed file, with the collection that can lend it to a worker."""

    collection: str
    """The name of `lender`."""
    lender: Collection
    listed: ListedFile

    @property
    def path(self) -> str:
        """The file's path or URL, with any bytes that are not UTF-8 escaped."""
        path = self.listed.path
        return path if path.isascii() else printable(path)

    @property
    def size_bytes(self) -> int:
        return self.listed.size_bytes

    @property
    def mtime_ns(self) -> int:
        return self.listed.mtime_ns

    @property
    def stamp(self) -> str:
        """A hash of the file's path and version, which changes whenever the file does."""
        return digest([self.path, *self.listed.version])

    @contextmanager
    def local_copy(self, heartbeat: Callable[[], None] = lambda: None) -> Iterator[Path]:
        """Lend the file as a local one, and call `heartbeat` while it is fetched or unpacked."""
        copy_heartbeat.set(heartbeat)
        with self.lender.local_copy(self.listed) as path:
            yield path

    def check_mounted(self) -> None:
        """Raise if the whole collection has gone, which must not be put down to this file."""
        reason = ""
        try:
            if any(self.lender.files()):
                return
        except OSError as error:
            reason = f" ({_reason(error)})"
        raise DataError(
            f"The collection {self.lender} is empty or absent on {platform.node()}{reason}: "
            f"{_remedy(self.lender)} there and run the command again. No work is lost."
        )


class Listing(dict[str, FoundFile]):
    """The collections' audio files by printable path, with counts of what was passed over."""

    def __init__(self) -> None:
        super().__init__()
        self.passed_over: dict[str, int] = {}
        """Counts of files and folders, by the reason."""
        self.unreadable: dict[str, tuple[str, Collection]] = {}
        """The name and the lender of each folder or file that could not be looked at."""

    def fingerprints(self) -> dict[str, str]:
        """Hash the listing, as the input of a stage that reads the collections."""
        found = {"the collections' files": digest([(f.collection, f.stamp) for f in self.values()])}
        if self.unreadable:
            found["the folders that cannot be listed"] = digest(sorted(self.unreadable))
        return found

    def columns_digest(self) -> str | None:
        """Hash the further columns that lists give their files; None if there are none."""
        given = ((path, file.listed.columns) for path, file in self.items())
        each = [digest(repr(pair)) for pair in given if pair[1]]
        return digest(each) if each else None

    def out_of_reach(self, path: str) -> tuple[str, Collection] | None:
        """Give the name and the collection of an unlisted path in a folder that is unreadable."""
        if path in self:
            return None
        while self.unreadable and path:
            if found := self.unreadable.get(path):
                return found
            path = path.rpartition("/")[0]
        return None


def scan(collections: Mapping[str, Collection], exclude: Sequence[str] = ()) -> Listing:
    """List the audio files of named collections. A file in two of them belongs to the first.

    An empty or absent collection is an error, since an unmounted disk looks just so.
    """
    found, unmatched = Listing(), set(exclude)
    for name, collection in collections.items():
        chosen = ListingFilter(exclude)
        try:
            files = [FoundFile(name, collection, listed) for listed in _files(collection, chosen)]
        except OSError as error:
            raise DataError(
                f"Cannot list {printable(error.filename or name)} of the collection {name!r} "
                f"({_reason(error)}), so nothing was changed: {_remedy(collection)}, or give its "
                f"new place with --set data.unlabeled.{name}=DIR (no DIR drops the collection)."
            ) from error
        chosen.warn()
        if not files:
            remedy = "exclude less" if chosen.passed_over[EXCLUDED] else _remedy(collection)
            raise DataError(
                f"The collection {collection} has no audio file (mp3, m4a, FLAC, Ogg, WAV, ...), "
                f"so nothing was changed: {remedy}, or drop it with --set data.unlabeled.{name}=."
            )
        for file in files:
            found.setdefault(file.path, file)
        found.passed_over = dict(chosen.passed_over + Counter(found.passed_over))
        found.unreadable = dict.fromkeys(chosen.unreadable, (name, collection)) | found.unreadable
        unmatched &= chosen.unmatched
    if found.unreadable:
        found.passed_over["unreadable"] = len(found.unreadable)
    for glob in sorted(unmatched) if collections else ():
        log.warning("--exclude %r matches nothing.", glob)
    return found


def _files(collection: Collection, chosen: ListingFilter) -> Iterable[ListedFile]:
    """List the files that `chosen` takes, of one of our collections or of a user's own."""
    if isinstance(collection, FilteredCollection):
        return collection.filtered(chosen)
    return (
        file
        for file in collection.files()
        if chosen.takes_path(file.path.split("://")[-1], file.path, is_audio=True)
    )


def _reason(error: OSError) -> str:
    """Word an error as a clause of a message."""
    told = error.strerror or str(error)
    return told[:1].lower() + told[1:]


def _remedy(collection: Collection) -> str:
    """Say what a user should do about a collection that is empty or cannot be listed."""
    if scheme_of(collection):
        return "check its address and credentials"
    return "check what it names" if os.path.isfile(str(collection)) else "mount it"  # noqa: PTH113


_SCHEMES: Registry[Callable[[str], Collection]] = Registry("tacet.collections")


def register_collection(scheme: str, kind: Callable[[str], Collection]) -> None:
    """Read each COLLECTION that starts with `scheme://` as `kind(that_url)`."""
    _SCHEMES.add(scheme, kind)


def open_collection(location: str, workspace: Path, zip_code_page: str = "") -> Collection:
    """Make the collection for a URL, or a path that may start from the workspace. None is read."""
    scheme = scheme_of(location)
    kind = _SCHEMES.get(scheme) if scheme else None
    if scheme and has_secret(location, may_have_query=bool(kind)):
        raise UsageError(
            f"The {scheme}:// address holds a password or a signature, which the workspace would "
            "keep: take it out, and give it in the environment (for S3, AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY)."
        )
    if kind:
        return kind(location)
    if is_remote := scheme not in (None, "file"):
        place = f"{scheme}://{location.partition('://')[2].rstrip('/')}"
        is_folder = location.endswith("/") or place.count("/") == 2
    else:
        place = str(path := workspace / (local_path_of(location) if scheme else location))
        is_folder = path.is_dir()
    if not is_folder and suffix_of(place) == ".zip":
        return ZipCollection(place, zip_code_page)
    if not is_folder and suffix_of(place) in LIST_SUFFIXES:
        return ListCollection(place)
    return RemoteCollection(place) if is_remote else FolderCollection(place, workspace)
