"""A list of paths and URLs as a collection."""

import errno
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

from datasets_catalog.audio.listing import ListingFilter, suffix_of
from datasets_catalog.base.errors import DataError
from datasets_catalog.unlabeled.collection import FilteredCollection, ListedFile, in_place, look_at
from datasets_catalog.unlabeled.list_files import MAX_LIST_BYTES, Entry, read_list
from datasets_catalog.unlabeled.remote import (
    fetched,
    has_password,
    has_query,
    list_folder,
    look_at_object,
    scheme_of,
)
from datasets_catalog.unlabeled.spelling import respelt

LIST_SUFFIXES = (".txt", ".m3u", ".m3u8", ".csv", ".tsv", ".parquet")
# A playlist is often a stranger's, so it is not let reach any host that it names.
_BUCKET_SCHEMES = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")
_NOT_FETCHED = "addresses outside buckets"

_Folders = dict[str, dict[str, ListedFile | None] | OSError]
"""What each bucket's folder holds, or why it cannot be listed."""


@dataclass(frozen=True)
class ListCollection(FilteredCollection):
    location: str
    """A path or a URL. Relative entries start from its folder."""

    def __str__(self) -> str:
        return self.location

    def filtered(self, chosen: ListingFilter) -> Iterator[ListedFile]:
        """Absent files come last, and only if another is there: else a disk is not mounted."""
        base, folders = _parent(self.location), _Folders()
        absent, any_present = [], False
        look = look_at_object if scheme_of(self.location) else look_at
        for written, columns in _entries(self.location, look(self.location)):
            if scheme_of(written) not in (None, "file", *_BUCKET_SCHEMES):
                chosen.passed_over[_NOT_FETCHED] += 1
                continue
            path = _resolve(written, base)
            # Where files are named by their content, they have no suffix.
            unnamed = not suffix_of(path) and bool(scheme_of(written) or Path(path).is_file())
            if not chosen.takes_path(path.removeprefix(f"{base}/"), path, is_audio=unnamed):
                continue
            try:
                file = _look_in_bucket(path, folders) if scheme_of(path) else look_at(path)
            except OSError as error:
                chosen.cannot_read(path, error)
                continue
            if file.version == (0, 0):
                absent.append(replace(file, columns=columns))
            else:
                any_present = True
                yield replace(file, columns=columns)
        if not any_present and (lost := [*chosen.unreadable, *(file.path for file in absent)]):
            raise OSError(
                errno.EIO, f"none of its files is there, such as {lost[0]}", self.location
            )
        yield from absent

    def local_copy(self, file: ListedFile) -> AbstractContextManager[Path]:
        return fetched(file) if scheme_of(file.path) else in_place(file)


@lru_cache(maxsize=1)
def _entries(location: str, state: ListedFile | None) -> list[Entry]:
    """Kept while the list is in this state, since each file that fails has it listed again."""
    base = _parent(location)

    def exists(written: str) -> bool:
        return os.path.lexists(_resolve(written, base))

    if state is None or not (scheme_of(location) or Path(location).exists()):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), location)
    if state.size_bytes > MAX_LIST_BYTES and suffix_of(location) != ".parquet":
        raise DataError(f"{location} is over {MAX_LIST_BYTES >> 20} MiB: save it as Parquet.")
    if scheme_of(location):
        with fetched(state) as copy:
            entries = read_list(copy, location, exists)
    else:
        entries = read_list(Path(location), location, exists)
    for number, (written, _) in enumerate(entries, 1):
        if scheme_of(written) in _BUCKET_SCHEMES and (has_password(written) or has_query(written)):
            raise DataError(
                f"Entry {number} of {location} holds credentials, which the catalog would keep: "
                "give them in the environment."
            )
    return entries


def _parent(location: str) -> str:
    return location.rpartition("/")[0]


def local_path_of(url: str) -> str:
    """Of a `file://` address."""
    return unquote(
        urlsplit(url.replace("#", "%23").replace("?", "%3F")).path, errors="surrogateescape"
    )


def _resolve(written: str, base: str) -> str:
    """As written if that exists; else as Windows, macOS or a player may have meant it."""
    written = written.replace("\0", "")
    if scheme_of(written) == "file":
        written = local_path_of(written)
    elif scheme_of(written):
        return written
    elif scheme_of(base) and not written.startswith("/"):
        scheme, _, rest = base.partition("://")
        return f"{scheme}://" + os.path.normpath(f"{rest}/{written}".replace("\\", "/"))
    path = os.path.normpath(written if written.startswith("/") else f"{base}/{written}")
    if os.path.lexists(path):
        return path
    with suppress(RuntimeError):  # "~intro~.mp3" names no user
        written = str(Path(written).expanduser())
    for spelt in dict.fromkeys([written, unquote(written, errors="surrogateescape")]):
        spelt = spelt.replace("\\", "/").replace("\0", "")
        if found := respelt(Path(os.path.normpath(Path(base, spelt)))):
            return str(found)
    return path


def _look_in_bucket(url: str, folders: _Folders) -> ListedFile:
    """One listing serves all the entries of a folder."""
    folder, _, name = url.rpartition("/")
    if folder not in folders:
        try:
            folders[folder] = list_folder(folder)
        except FileNotFoundError:
            folders[folder] = {}
        except PermissionError as error:
            folders[folder] = error
        except OSError as error:  # each further folder would wait out the same timeout
            raise DataError(
                f"Cannot list {folder} ({error.strerror}), so nothing was changed: run the "
                "command again when its storage answers."
            ) from None
    if not isinstance(held := folders[folder], OSError):
        return held.get(name) or ListedFile(url, 0, 0)
    with suppress(FileNotFoundError):  # the right to read is often given without that to list
        return look_at_object(url) or ListedFile(url, 0, 0)
    return ListedFile(url, 0, 0)
