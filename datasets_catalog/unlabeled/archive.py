"""A zip as a collection, on a disk or in a bucket. One member is unpacked at a time."""

import bz2
import copy
import logging
import lzma
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO

import inflate64

from datasets_catalog.audio.listing import ListingFilter
from datasets_catalog.base.errors import AudioError, DataError
from datasets_catalog.unlabeled.collection import (
    CHANGED,
    FilteredCollection,
    ListedFile,
    look_at,
    temporary_copy,
)
from datasets_catalog.unlabeled.remote import (
    as_os_errors,
    fetch_failure,
    look_at_object,
    open_object,
    scheme_of,
)
from datasets_catalog.unlabeled.zip_names import member_names

log = logging.getLogger(__name__)

MAX_RATIO = 100
"""Of a member's size to its packed size. Music reaches 2, and a mostly silent WAV some tens."""
_ANY_RATIO_BYTES = 16 << 20
_BLOCK_BYTES = 16 << 10  # zipfile unpacks all of so much LZMA at once, to 7,000 times its size
_ENCRYPTED, _DEFLATE_64 = 0x1, 9
_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, UnicodeDecodeError)

_Directory = tuple[zipfile.ZipFile, dict[str, zipfile.ZipInfo], str]
"""The zip, its members by name, and the code page if that is a guess."""
_guesses_told: set[tuple[str, str]] = set()
_reading = threading.Lock()
"""Threads share a zip's file position, and some releases of Python 3.12 seek relative to it."""


@dataclass(frozen=True)
class ZipCollection(FilteredCollection):
    location: str
    """A path or a URL. A member's path is this, a slash, and its name."""
    code_page: str = ""
    """Of the names that are not UTF-8; empty to guess it."""

    def __str__(self) -> str:
        return self.location

    def filtered(self, chosen: ListingFilter) -> Iterator[ListedFile]:
        _, members, guess = self._open()
        if guess and (self.location, guess) not in _guesses_told:
            _guesses_told.add((self.location, guess))
            log.warning(
                "%s does not say which code page its names are in, and %s is a guess. If they "
                "look wrong, set data.zip_code_page, for instance to cp932, gbk, cp949 or cp866.",
                *(self.location, guess),
            )
        for name, member in members.items():
            if chosen.takes_path(name, f"{self.location}/{name}"):
                yield self._listed(name, member)

    def local_copy(self, file: ListedFile) -> AbstractContextManager[Path]:
        return temporary_copy(file, self._blocks(file))

    def _listed(self, name: str, member: zipfile.ZipInfo) -> ListedFile:
        return ListedFile(f"{self.location}/{name}", member.file_size, 0, f"{member.CRC:08x}")

    def _open(self) -> _Directory:
        look = look_at_object if scheme_of(self.location) else look_at
        return _directory(self.location, look(self.location), self.code_page)

    def _blocks(self, file: ListedFile) -> Iterator[bytes]:
        name = file.path.removeprefix(f"{self.location}/")
        try:
            archive, members, _ = self._open()
            if name not in members or self._listed(name, members[name]) != file:
                raise AudioError(file.path, CHANGED)
            with as_os_errors(file.path) if scheme_of(self.location) else nullcontext():
                yield from _unpack(archive, members[name], file.path)
        except OSError as error:
            raise fetch_failure(file.path, error) from None


@lru_cache(maxsize=4)
def _directory(location: str, state: ListedFile | None, code_page: str) -> _Directory:
    """Kept while the zip is in this state: reading 100,000 names takes a second."""
    is_remote = scheme_of(location)
    with as_os_errors(location) if is_remote else nullcontext():
        try:
            archive = zipfile.ZipFile(open_object(location) if is_remote else location)
        except (*_DAMAGED, NotImplementedError) as error:
            raise DataError(
                f"{location} is not a whole zip ({error}): copy or download it again."
            ) from error
    names, guess = member_names(archive.infolist(), code_page)
    members = dict(zip(names, archive.infolist(), strict=True))
    return archive, {n: members[n] for n in sorted(members) if not n.endswith("/")}, guess


def _unpack(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: str) -> Iterator[bytes]:
    if member.flag_bits & _ENCRYPTED:
        raise AudioError(path, "it needs a password")
    if member.file_size > max(_ANY_RATIO_BYTES, MAX_RATIO * member.compress_size):
        raise AudioError(path, f"it would unpack to over {MAX_RATIO} times its size")
    damaged, checksum = AudioError(path, "it is damaged in its zip"), 0
    try:
        for block in _member_blocks(archive, member):
            checksum = zlib.crc32(block, checksum)
            yield block
    except NotImplementedError as error:
        raise AudioError(
            path, "its compression is not deflate, Deflate64, bzip2 or LZMA"
        ) from error
    except (*_DAMAGED, OSError) as error:
        if isinstance(error, OSError) and "Invalid data stream" not in str(error):  # bz2's words
            raise
        raise damaged from error
    if checksum != member.CRC:
        raise damaged


def _member_blocks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    is_unpacked_here = member.compress_type in (zipfile.ZIP_BZIP2, _DEFLATE_64)
    with ExitStack() as stack:
        with _reading:
            file = stack.enter_context(
                archive.open(_as_stored(member) if is_unpacked_here else member)
            )
        read: Callable[[int], bytes] = file.read
        if member.compress_type == zipfile.ZIP_BZIP2:
            read = stack.enter_context(bz2.BZ2File(file)).read
        elif member.compress_type == _DEFLATE_64:
            read = _inflating(file)
        while True:
            with _reading:
                block = read(_BLOCK_BYTES)
            if not block:
                return
            yield block


def _inflating(packed: IO[bytes]) -> Callable[[int], bytes]:
    """Reads Deflate64, which Windows uses for large zips and zipfile does not know."""
    inflater = inflate64.Inflater()

    def read(n_bytes: int) -> bytes:
        while not inflater.eof and (block := packed.read(n_bytes // 4)):
            try:
                if unpacked := inflater.inflate(block):
                    return bytes(unpacked)
            except ValueError as error:
                raise zlib.error(error) from error
        return b""

    return read


def _as_stored(member: zipfile.ZipInfo) -> zipfile.ZipInfo:
    """Its packed bytes. zipfile would unpack bzip2 with no bound, whatever size the zip states."""
    stored = copy.copy(member)
    stored.compress_type, stored.file_size = zipfile.ZIP_STORED, member.compress_size
    del stored.CRC
    return stored
