"""What a collection must do to be mined, and the plainest kind: a folder."""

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
from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.files import temporary_folder

CHANGED = "it changed while it was read; the next run takes it up"
MAX_COPY_BYTES = 16 << 30
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)

copy_heartbeat: ContextVar[Callable[[], None]] = ContextVar("copy_heartbeat", default=lambda: None)
"""Called for each block, so that a long download is not taken for a decoder that hangs."""


@dataclass(frozen=True, slots=True)
class ListedFile:
    """A file of a collection, with what shows that it has changed."""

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
        """What changes whenever the file does: its size, and its etag or else its time."""
        return self.size_bytes, self.etag or self.mtime_ns


class Collection(Protocol):
    """A source of audio files. Workers get it pickled, so it holds no open file or credentials."""

    def files(self) -> Iterable[ListedFile]:
        """List every audio file, in a stable order. Raise OSError rather than leave one out."""

    def local_copy(self, file: ListedFile) -> AbstractContextManager[Path]:
        """Lend the file on this machine, under its suffix. Raise AudioError if it is at fault."""


@dataclass(frozen=True)
class FilteredCollection(ABC):
    """A collection at a path or a URL that holds more than music, and tells what it leaves out."""

    location: str

    def __str__(self) -> str:
        return self.location

    def files(self) -> Iterator[ListedFile]:
        """List every audio file, with none excluded by a glob."""
        return self.filtered(ListingFilter())

    @abstractmethod
    def filtered(self, chosen: ListingFilter) -> Iterator[ListedFile]:
        """List the files that `chosen` takes, and tell it of each part that cannot be listed."""


@dataclass(frozen=True)
class FolderCollection(FilteredCollection):
    """The audio files below a local folder, or one such file."""

    workspace: Path
    """If that lies in the folder, its own audio is not listed."""

    def filtered(self, chosen: ListingFilter) -> Iterator[ListedFile]:
        """List the files that `chosen` takes, and tell it of those that cannot be read."""
        if (folder := Path(self.location)).is_file():
            if chosen.takes(folder.name, self.location):
                yield stat_file(self.location)
            return
        for path in walk_audio_files(folder, chosen, avoid=self.workspace):
            try:
                yield stat_file(path)
            except OSError as error:
                chosen.cannot_read(path, error)

    def local_copy(self, file: ListedFile) -> AbstractContextManager[Path]:
        """Give the file's own path for use in a `with` block. Nothing is copied."""
        return in_place(file)


def stat_file(path: str) -> ListedFile:
    """List a local file. An absent one has no size and no time: opening it will give the reason."""
    try:
        status = os.stat(path)  # noqa: PTH116  (making a Path takes longer than this call)
    except OSError as error:
        if error.errno not in _ABSENT:
            raise
        return ListedFile(path, 0, 0)
    size = status.st_size if stat.S_ISREG(status.st_mode) else 0
    return ListedFile(path, size, status.st_mtime_ns)


@contextmanager
def in_place(file: ListedFile) -> Iterator[Path]:
    """Yield a local file's own path. If it fails and has changed or gone, report that instead."""

    def check_unchanged() -> None:
        with suppress(OSError):
            if stat_file(file.path).version == file.version:
                return
        raise AudioError(file.path, CHANGED)

    try:
        yield Path(file.path)
    except AudioError:
        check_unchanged()
        raise
    check_unchanged()


@contextmanager
def temporary_copy(file: ListedFile, blocks: Iterable[bytes]) -> Iterator[Path]:
    """Lend a file of a bucket or an archive as a temporary file that holds `blocks`.

    Of the file's name only the suffix is used, so no name can lead out of the folder.
    """
    if file.size_bytes > MAX_COPY_BYTES:
        raise AudioError(file.path, f"it is over the limit of {MAX_COPY_BYTES >> 30} GiB")
    suffix = found if re.fullmatch(r"\.[a-z0-9]{1,8}", found := suffix_of(file.path)) else ""
    with ExitStack() as stack:
        with temporary_folder() as parent:
            folder = stack.enter_context(tempfile.TemporaryDirectory("", "tacet-", parent))
            path = Path(folder, f"copy{suffix}")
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
        yield path
