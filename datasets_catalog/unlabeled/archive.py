"""A zip as a collection, on a disk or in a bucket. One member is unpacked at a time."""

import bz2
import copy
import lzma
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from zipfile import ZipFile, ZipInfo

import inflate64

from datasets_catalog.audio.listing import ListingFilter
from datasets_catalog.base.errors import AudioError, DataError
from datasets_catalog.unlabeled.collection import (
    CHANGED,
    FilteredCollection,
    ListedFile,
    temporary_copy,
)
from datasets_catalog.unlabeled.remote import as_os_errors, fetching, open_file, stat_any

MAX_RATIO = 100
"""Of a member's size to its packed size. Music reaches 2, and a mostly silent WAV some tens."""
_ANY_RATIO_BYTES = 16 << 20
_BLOCK_BYTES = 16 << 10  # zipfile unpacks all of so much LZMA at once, to 7,000 times its size
_DEFLATE_64 = 9
_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, ValueError)

_reading = threading.Lock()
"""Threads share a zip's file position, and some releases of Python 3.12 seek relative to it."""


@dataclass(frozen=True)
class ZipCollection(FilteredCollection):
    """The audio files in a zip. A member's path is the zip's location, a slash, and its name."""

    code_page: str = ""
    """Of the names that the zip does not mark as UTF-8; empty if they are UTF-8 too."""

    def filtered(self, chosen: ListingFilter) -> Iterator[ListedFile]:
        """List the zip's members that `chosen` takes, each with its CRC as its etag."""
        for name, member in _open(self, stat_any(self.location))[1].items():
            if chosen.takes_path(name, path := f"{self.location}/{name}"):
                yield ListedFile(path, member.file_size, 0, f"{member.CRC:08x}")

    def local_copy(self, file: ListedFile) -> AbstractContextManager[Path]:
        """Unpack a member into a temporary file, for use in a `with` block."""
        return temporary_copy(file, self._unpack(file))

    def _unpack(self, file: ListedFile) -> Iterator[bytes]:
        """Yield the bytes of a member, and raise `AudioError` if it cannot be unpacked."""
        with fetching(file.path):
            archive, members = _open(self, stat_any(self.location))
            member = members.get(file.path.removeprefix(f"{self.location}/"))
            if not member or (member.file_size, f"{member.CRC:08x}") != file.version:
                raise AudioError(file.path, CHANGED)
            if member.file_size > max(_ANY_RATIO_BYTES, MAX_RATIO * member.compress_size):
                raise AudioError(file.path, f"it would unpack to over {MAX_RATIO} times its size")
            try:
                yield from _member_blocks(archive, member)
            except RuntimeError as error:
                reason = "it needs a password, or is packed with a rare method"
                raise AudioError(file.path, f"{reason}: unpack the zip first") from error
            except (*_DAMAGED, OSError) as error:
                if isinstance(error, OSError) and "Invalid data stream" not in str(error):  # bz2's
                    raise
                raise AudioError(file.path, "it is damaged in its zip") from error


def _member_blocks(archive: ZipFile, member: ZipInfo) -> Iterator[bytes]:
    """Unpack one member of a zip in small blocks, and check its checksum.

    zipfile lacks Deflate64, with which Windows packs large zips, and puts no bound on what a block
    of bzip2 grows to. So it gives those two as they are packed, for their own libraries.
    """
    opened, checksum = copy.copy(member), 0
    if member.compress_type in (zipfile.ZIP_BZIP2, _DEFLATE_64):
        opened.compress_type, opened.file_size = zipfile.ZIP_STORED, member.compress_size
        del opened.CRC
    with _reading:
        file = archive.open(opened)
    with file:
        read: Callable[[int], bytes] = file.read
        if member.compress_type == zipfile.ZIP_BZIP2:
            read = bz2.BZ2File(file).read
        inflater = inflate64.Inflater() if member.compress_type == _DEFLATE_64 else None
        while True:
            with _reading:
                block = read(_BLOCK_BYTES)
            if not block:
                break
            yield (block := bytes(inflater.inflate(block)) if inflater else block)
            checksum = zlib.crc32(block, checksum)
    if checksum != member.CRC:
        raise zipfile.BadZipFile


@lru_cache(maxsize=4)
def _open(zipped: ZipCollection, state: ListedFile | None) -> tuple[ZipFile, dict[str, ZipInfo]]:
    """Open a zip and give its files by name. It stays open while the zip is in this `state`."""
    with as_os_errors(zipped.location):
        try:
            code_page = zipped.code_page or "utf-8"
            archive = ZipFile(open_file(zipped.location), metadata_encoding=code_page)
        except UnicodeDecodeError as error:
            raise DataError(
                f"The names in {zipped} are not {code_page}: set data.zip_code_page to their code "
                "page, such as cp437, cp866, cp932 or gbk."
            ) from error
        except (*_DAMAGED, NotImplementedError) as error:
            raise DataError(f"{zipped} is not a whole zip ({error}): copy it again.") from error
    members = {member.filename.replace("\\", "/"): member for member in archive.infolist()}
    return archive, {name: members[name] for name in sorted(members) if not name.endswith("/")}
