"""A file as the links that FFmpeg can each decode rightly. Nearly every file is one.

A chained Ogg file, as radio rips are, is whole files end to end, each with its own codebooks.
"""

import io
import itertools
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import av

from datasets_catalog.audio.headers import find_sound_chunk, is_unfinished, read_at
from datasets_catalog.base.errors import AudioError

OGG_PAGE, OGG_HEADER_BYTES = b"OggS\0", 27
_FIRST_OGG_PAGE = OGG_PAGE + b"\2" + bytes(8)  # begins a stream, and holds no samples
_BLOCK_BYTES = 1 << 20


@dataclass(frozen=True)
class ByteRange:
    """A whole file, or with a `demuxer`, its bytes from `start` to `stop`."""

    path: Path
    demuxer: str | None = None
    start: int = 0
    stop: int = 0
    patch: tuple[int, bytes] = (0, b"")
    """A place in the file, and the bytes to read there instead."""

    @property
    def is_mended(self) -> bool:
        return bool(self.patch[1])

    @contextmanager
    def open(self) -> Iterator[av.container.InputContainer]:
        with ExitStack() as stack:
            with _as_audio_error(self.path):
                source: str | _LinkBytes = str(self.path.absolute())
                if self.demuxer:
                    source = _LinkBytes(stack.enter_context(self.path.open("rb")), self)
                # The whitelist keeps a playlist with an audio suffix from opening the network.
                container = av.open(
                    source,
                    "r",
                    self.demuxer,
                    metadata_errors="replace",
                    container_options={"protocol_whitelist": "file"},
                )
            yield stack.enter_context(container)


def find_links(path: Path) -> list[ByteRange]:
    with _as_audio_error(path):
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise AudioError(path, "it is not a regular file")
        if (size := status.st_size) == 0:
            raise AudioError(path, "the file is empty")
        with path.open("rb") as file:
            if sound := find_sound_chunk(file):
                if is_unfinished(file, sound):
                    patch = sound.size_field.start, sound.field_for(size)
                    return [ByteRange(path, sound.layout.demuxer, sound.header, size, patch)]
                if sound.header:
                    return [ByteRange(path, sound.layout.demuxer, sound.header, size)]
            elif _may_be_ogg(path, file) and any(starts := _ogg_link_starts(file)):
                return [
                    ByteRange(path, "ogg", *span) for span in itertools.pairwise([*starts, size])
                ]
    return [ByteRange(path)]


def _may_be_ogg(path: Path, file: BinaryIO) -> bool:
    """A rip can start in the middle of a page."""
    return read_at(file, 0, 5) == OGG_PAGE or path.suffix.lower() in (".ogg", ".oga", ".opus")


def _ogg_link_starts(file: BinaryIO) -> list[int]:
    """By search and not from page to page, since a link may break off within a page.

    First pages in a row are the streams of one link, such as its picture and its sound.
    """
    starts, end = [], -1
    for offset in range(0, file.seek(0, os.SEEK_END), _BLOCK_BYTES):
        block, found = read_at(file, offset, _BLOCK_BYTES + len(_FIRST_OGG_PAGE) - 1), -1
        while (found := block.find(_FIRST_OGG_PAGE, found + 1)) >= 0:
            if (start := offset + found) != end:
                starts.append(start)
            end = start + ogg_page_bytes(read_at(file, start, OGG_HEADER_BYTES + 255))
    return starts


def ogg_page_bytes(page: bytes) -> int:
    """The size that a page's header gives. It is more than `len(page)` if that is cut short."""
    n_segments = int.from_bytes(page[OGG_HEADER_BYTES - 1 : OGG_HEADER_BYTES])
    return OGG_HEADER_BYTES + n_segments + sum(page[OGG_HEADER_BYTES:][:n_segments])


@contextmanager
def _as_audio_error(path: Path) -> Iterator[None]:
    try:
        yield
    except (av.InvalidDataError, av.EOFError) as error:
        raise AudioError(path, "it is not audio, or it is truncated or damaged") from error
    except (av.FFmpegError, OSError) as error:
        raise AudioError(path, str(error.strerror).lower()) from error


class _LinkBytes(io.RawIOBase):
    def __init__(self, file: BinaryIO, link: ByteRange) -> None:
        self._file, self._link, self._place = file, link, link.start

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = (self._link.start, self._place, self._link.stop)[whence]
        self._place = max(self._link.start, origin + offset)
        return self._place - self._link.start

    def read(self, size: int = _BLOCK_BYTES) -> bytes:
        start = self._place
        content = bytearray(read_at(self._file, start, max(0, min(size, self._link.stop - start))))
        self._place += len(content)
        for place, byte in enumerate(self._link.patch[1], self._link.patch[0]):
            if start <= place < self._place:
                content[place - start] = byte
        return bytes(content)


def audio_stream(
    container: av.container.InputContainer, index: int | None, path: Path
) -> av.AudioStream:
    """The audio stream of that index; for None, the one that a player would choose."""
    streams = container.streams.audio
    if (index or 0) >= len(streams):
        raise AudioError(path, f"it has {len(streams) or 'no'} audio stream(s)")
    if index is not None:
        return streams[index]
    return next((s for s in streams if s.disposition & av.stream.Disposition.default), streams[0])


class RangeFile(io.RawIOBase):
    """A link's bytes as a file of their own: a member of an archive, or a whole file."""

    def __init__(self, link: ByteRange) -> None:
        self._descriptor = -1  # for `close`, should opening fail
        self._descriptor = os.open(link.path, os.O_RDONLY)
        self._start = self._place = link.start
        self._stop = link.stop or os.fstat(self._descriptor).st_size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = max(self._start, (self._start, self._place, self._stop)[whence] + offset)
        return self._place - self._start

    def readinto(self, buffer: Any) -> int:
        room = memoryview(buffer)[: max(0, self._stop - self._place)]
        n_bytes = os.preadv(self._descriptor, [room], self._place)
        self._place += n_bytes
        return n_bytes

    def close(self) -> None:
        if not self.closed and self._descriptor >= 0:
            os.close(self._descriptor)
        super().close()
