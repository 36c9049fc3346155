"""What a collection must do to be mined."""

import errno
import os
import re
import stat
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from datasets_catalog.audio.listing import ListingFilter, suffix_of, walk_audio_files
from datasets_catalog.base.errors import AudioError, TacetError
from datasets_catalog.base.files import temporary_folder


@dataclass(frozen=True, slots=True)
class ListedFile:
    """A file, with what shows that it has changed."""

    path: str
    """Unique among all collections: a whole path, or a URL."""
    size_bytes: int
    mtime_ns: int
    etag: str | None = None
    """Changes with the content, as a checksum does. If there is one, the time does not count."""
    columns: Mapping[str, object] | None = field(default=None, compare=False)
    """More that is known of it, such as a licence, for its row of `tracks`."""

    @property
    def version(self) -> tuple[int, int | str]:
        return self.size_bytes, self.etag or self.mtime_ns


class Collection(Protocol):
    """It is pickled and sent to each worker, so it holds no open file and no credentials."""

    def files(self) -> Iterable[ListedFile]:
        """Every audio file, in a stable order. Raise OSError rather than leave one out."""

    def local_copy(self, file: ListedFile) -> AbstractContextManager[Path]:
        """Lend the file under its own suffix. Raise AudioError if it is at fault."""


class FilteredCollection(ABC):
    """A collection that holds more than music, and can tell what its listing left out."""

    def files(self) -> Iterator[ListedFile]:
        return self.filtered(ListingFilter())

    @abstractmethod
    def filtered(self, chosen: ListingFilter) -> Iterator[ListedFile]:
        """The files that `chosen` takes. It is told of each part that cannot be listed."""


MAX_COPY_BYTES = 16 << 30

copy_heartbeat: ContextVar[Callable[[], None]] = ContextVar("copy_heartbeat", default=lambda: None)
"""Called for each block, so that a long download is not taken for a decoder that hangs."""


@contextmanager
def temporary_copy(file: ListedFile, blocks: Iterable[bytes]) -> Iterator[Path]:
    """Of the file's name only the suffix is used, so no name can lead out of the folder."""
    if file.size_bytes > MAX_COPY_BYTES:
        raise AudioError(file.path, f"it is over the limit of {MAX_COPY_BYTES >> 30} GiB")
    suffix = suffix_of(file.path)
    name = "copy" + (suffix if re.fullmatch(r"\.[a-z0-9]{1,8}", suffix) else "")
    parent = temporary_folder()
    with ExitStack() as stack:
        try:
            path = Path(
                stack.enter_context(tempfile.TemporaryDirectory("", "tacet-", parent)), name
            )
            if (descriptors := Path("/proc/self/fd")).is_dir():
                # A file with no name takes no room once its process is killed.
                nameless = stack.enter_context(tempfile.TemporaryFile(dir=parent))
                path.symlink_to(descriptors.resolve() / str(nameless.fileno()))
            with path.open("wb") as copy:
                for block in blocks:
                    if copy.tell() + len(block) > file.size_bytes:
                        raise AudioError(file.path, "it is larger than it was listed as")
                    copy.write(block)
                    copy_heartbeat.get()()
        except OSError as error:
            raise TacetError(
                f"Cannot keep a copy of {file.path} in {parent} ({str(error.strerror).lower()}): "
                "make room there, or name another folder in TMPDIR. No work is lost."
            ) from error
        yield path


CHANGED = "it changed while it was read; the next run takes it up"
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)


@dataclass(frozen=True)
class FolderCollection(FilteredCollection):
    folder: Path
    workspace: Path
    """If that lies in the folder, its own audio is not listed."""

    def __str__(self) -> str:
        return str(self.folder)

    def filtered(self, chosen: ListingFilter) -> Iterator[ListedFile]:
        if self.folder.is_file():
            if chosen.takes_file(self.folder.name, str(self.folder)):
                yield look_at(str(self.folder))
            return
        for path in walk_audio_files(self.folder, chosen, avoid=self.workspace):
            try:
                yield look_at(path)
            except OSError as error:
                chosen.cannot_read(path, error)

    @contextmanager
    def local_copy(self, file: ListedFile) -> Iterator[Path]:
        with in_place(file) as path:
            yield path


@contextmanager
def in_place(file: ListedFile) -> Iterator[Path]:
    """Lend a local file as it lies. One that is away or replaced has not failed for good."""
    try:
        yield Path(file.path)
    except AudioError:
        _check_unchanged(file)
        raise
    _check_unchanged(file)


def _check_unchanged(file: ListedFile) -> None:
    with suppress(OSError):
        if look_at(file.path).version == file.version:
            return
    raise AudioError(file.path, CHANGED)


def look_at(path: str) -> ListedFile:
    """One that is absent has no size and no time: opening it will give the reason."""
    try:
        status = os.stat(path)  # noqa: PTH116  (making a Path takes longer than this call)
    except OSError as error:
        if error.errno not in _ABSENT:
            raise
        return ListedFile(path, 0, 0)
    size = status.st_size if stat.S_ISREG(status.st_mode) else 0
    return ListedFile(path, size, status.st_mtime_ns)
