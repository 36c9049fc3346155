"""Read the packets of a file's audio with PyAV, and tell whether the file has lost its end.

FFmpeg reads every header but passes over a truncation in silence, and the lost end of a stem would
pass for a rest. The few bytes that are read here by hand are those that it does not report.
"""

import io
import itertools
import os
import re
import stat
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple, cast

import av

from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.units import Seconds

TRUNCATED = "it is truncated: copy or download it again"

Ending = Literal["whole", "early", "truncated"]
"""A truncated file breaks off, as after a failed copy. One that ends early may have been cut on
purpose, as a radio recording is: that will do for a track, and not for a stem."""

_BLOCK_BYTES = 1 << 20
_SLACK_BYTES, _SLACK_S = 1024, 0.04  # some writers count padding, or the header itself
_OGG_PAGE, _OGG_MAX_PAGE_BYTES, _OGG_LAST_PAGE_FLAG = b"OggS\0", 65_307, 4
_OGG_FIRST_PAGE = _OGG_PAGE + b"\2" + bytes(8)
_CHUNKED = ("wav", "w64", "aiff", "caf")
_SIZE_BEFORE_SAMPLES = {b"RIFF": "<I", b"RIFX": ">I", b"riff": "<Q", b"caff": ">Q4x"}
_CHUNK_OR_TAG = rb"$|ID3|TAG|APET|LYRI|[a-z]{4}|[ -~]{4}(...)?[\0-\3]"
_STATE_A_DURATION = ("aiff", "ape", "asf", "au", "matroska", "tta", "wav", "wv")


class ByteRange(NamedTuple):
    """A whole file, or its bytes from `start` to `stop`, such as a member of a tar archive."""

    path: Path
    start: int = 0
    stop: int = 0


class RangeFile(io.RawIOBase):
    """A `ByteRange`, opened as a read-only file of its own."""

    def __init__(self, part: ByteRange) -> None:
        self._descriptor = -1  # for `close`, should opening fail
        self._descriptor = os.open(part.path, os.O_RDONLY)
        self._start, self._place = part.start, 0
        self.size = (part.stop or os.fstat(self._descriptor).st_size) - part.start

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = max(0, (0, self._place, self.size)[whence] + offset)
        return self._place

    def readinto(self, buffer: Any) -> int:
        """Fill `buffer` without passing the end of the range, and count the bytes read."""
        room = memoryview(buffer)[: max(0, self.size - self._place)]
        self._place += (n_bytes := os.preadv(self._descriptor, [room], self._start + self._place))
        return n_bytes

    def read_at(self, start: int, n_bytes: int) -> bytes:
        self.seek(start)
        return self.read(n_bytes)

    def close(self) -> None:
        if not self.closed and self._descriptor >= 0:
            os.close(self._descriptor)
        super().close()


@contextmanager
def as_audio_error(path: Path) -> Iterator[None]:
    """Turn the errors of FFmpeg and of the system into an `AudioError` about `path`."""
    try:
        yield
    except OSError as error:
        raise AudioError(path, str(error.strerror).lower()) from error
    except av.FFmpegError as error:
        raise AudioError(path, "it is not audio, or it is truncated or damaged") from error


@contextmanager
def open_stream(
    part: ByteRange, index: int | None = None, **options: str
) -> Iterator[av.AudioStream]:
    """Open the audio stream of that index, or for None the one that a player would choose.

    `options` are those of FFmpeg's demuxer.
    """
    with as_audio_error(part.path), ExitStack() as stack:
        file = stack.enter_context(RangeFile(part)) if part.stop else str(part.path.absolute())
        options["protocol_whitelist"] = "file"  # a playlist must not open the network
        container = av.open(file, "r", metadata_errors="replace", container_options=options)
        streams = stack.enter_context(container).streams.audio
        if (index or 0) >= len(streams):
            raise AudioError(part.path, f"it has {len(streams) or 'no'} audio stream(s)")
        preferred = (s for s in streams if s.disposition & av.stream.Disposition.default)
        yield next(preferred, streams[0]) if index is None else streams[index]


def container_of(stream: av.stream.Stream) -> av.container.InputContainer:
    """Give the file of a stream that `open_stream` has opened, typed as one for reading."""
    return cast(av.container.InputContainer, stream.container)


class Demuxer:
    """The packets of one audio stream of a file. Read `packets` to their end, then ask `ending`."""

    def __init__(self, file: Path | ByteRange, stream: int | None = None) -> None:
        """Refuse an empty or special file, and find the pieces that must be decoded apart."""
        whole = file if isinstance(file, ByteRange) else ByteRange(file)
        self.path, self._index = whole.path, stream
        self.ending: Ending = "whole"
        with as_audio_error(self.path):
            if not stat.S_ISREG(self.path.stat().st_mode):
                raise AudioError(self.path, "it is not a regular file")
            with RangeFile(whole) as opened:
                if not opened.size:
                    raise AudioError(self.path, "the file is empty")
                starts = _link_starts(opened)
        edges = itertools.pairwise(whole.start + edge for edge in [*starts, opened.size])
        self._links = [ByteRange(self.path, *each) for each in edges] if any(starts) else [whole]

    def claimed_duration_s(self) -> Seconds | None:
        """Return the duration that the file's headers state or suggest, which may be wrong."""
        total = 0
        for link in self._links:
            with open_stream(link, self._index) as stream:
                total += container_of(stream).duration or 0
        return total / av.time_base or None

    def packets(self) -> Iterator[av.Packet]:
        """Yield every packet. Those of each link end with an empty one, to flush the decoder."""
        for link in self._links:
            options = {"ignore_length": "1"} if _is_unfinished_wav(link) else {}
            with open_stream(link, self._index, **options) as stream:
                first, lasts, index = None, {}, stream.index
                for packet in container_of(stream).demux():
                    if packet.size:
                        lasts[packet.stream_index] = packet
                    if packet.stream.index == index:
                        first = first or packet
                        yield packet
                with RangeFile(link) as file:
                    last = lasts.pop(index, None)
                    ending: Ending = "early"
                    if first and last:
                        ending = _ending(file, first, last, *lasts.values())
                    is_cut_within = ending == "whole" and self.ending != "whole"  # an earlier link
                    self.ending = "early" if is_cut_within else ending
                    end = (last.pos or file.size) + last.size if last else file.size
                    if stream.container.format.name in _CHUNKED and _has_samples_from(file, end):
                        reason = "its header leaves out part of its sound, as after a power cut"
                        raise AudioError(self.path, f"{reason}: repair it with an audio tool")


def _link_starts(file: RangeFile) -> list[int]:
    """Find where each piece of a file starts that FFmpeg decodes rightly only on its own.

    A chained Ogg file, as radio recordings are, is whole files end to end, and FFmpeg stops where
    their forms differ. It also refuses a WAV file that a tagger has put an ID3 tag in front of.
    """
    if (head := file.read_at(0, 10)).startswith(b"ID3"):
        size = sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:])))
        wav = re.search(b"RIFF....WAVE", file.read_at(size, 1 << 13), re.DOTALL)
        return [size + wav.start()] if wav else []
    starts, end = [], -1
    is_ogg = _OGG_PAGE in file.read_at(0, _OGG_MAX_PAGE_BYTES)  # a rip may start within a page
    for offset in range(0, file.size if is_ogg else 0, _BLOCK_BYTES):
        block, found = file.read_at(offset, _BLOCK_BYTES + len(_OGG_FIRST_PAGE) - 1), -1
        while (found := block.find(_OGG_FIRST_PAGE, found + 1)) >= 0:
            if (start := offset + found) != end:  # first pages in a row are the streams of one link
                starts.append(start)
            end = start + _ogg_page_bytes(file.read_at(start, 512))
    return starts


def _ogg_page_bytes(page: bytes) -> int:
    """Return the size that an Ogg page states, which exceeds `len(page)` if it is cut short."""
    n_segments = int.from_bytes(page[26:27])
    return 27 + n_segments + sum(page[27:][:n_segments])


def _ending(file: RangeFile, first: av.Packet, last: av.Packet, *others: av.Packet) -> Ending:
    """Judge how a stream ends, from its first and last packets and the last of other streams.

    A file that states no length, and is cut at the very edge of a frame, leaves no trace.
    """
    stream, container = last.stream, container_of(last.stream)
    kind = container.format.name.partition(",")[0]
    if kind == "ogg":
        tail = file.read_at(file.size - _OGG_MAX_PAGE_BYTES, _OGG_MAX_PAGE_BYTES)
        if len(page := tail[tail.rfind(_OGG_PAGE) :]) < _ogg_page_bytes(page) and _OGG_PAGE in page:
            return "truncated"
        return "whole" if int.from_bytes(page[5:6]) & _OGG_LAST_PAGE_FLAG else "early"
    if kind == "mov":
        entry = stream.index_entries[-1]
        return "truncated" if entry.pos + entry.size > file.size else "whole"
    if kind in (*_CHUNKED, "avi") and (field := _SIZE_BEFORE_SAMPLES.get(file.read_at(0, 4))):
        # FFmpeg puts what the file holds in place of the size that it states.
        start, width = 8 if kind == "avi" else first.pos or 0, struct.calcsize(field)
        [size] = struct.unpack(field, file.read_at(start - width, width))
        is_piped = size >> 24 in (0x7F, 0x80, 0xFF) or size >> 62  # near the largest that fits
        return "whole" if is_piped or start + size <= file.size + _SLACK_BYTES else "truncated"
    ends_s = [((p.pts or 0) + (p.duration or 0)) * (p.time_base or 0) for p in (last, *others)]
    slack_s = 1 if max(ends_s[1:], default=0) > 1 else _SLACK_S  # a video's come out of order
    is_short = max(ends_s) + slack_s < (container.duration or 0) / av.time_base
    is_partial = _is_partial(last)
    if is_short and (is_partial or kind in _STATE_A_DURATION):
        return "truncated"
    # These keep their old length after a cut. An mp3 that states one has a start time too.
    was_cut = is_short and (kind == "flac" or (kind == "mp3" and stream.start_time))
    return "early" if was_cut or is_partial else "whole"


def _is_partial(packet: av.Packet) -> bool:
    """Tell whether a stream's last packet holds only part of a frame."""
    if (codec := packet.stream.codec_context).name.startswith("mp3"):
        # Its decoder makes do with part of a frame, and its parser does not. A tag is no frame.
        content = bytes(packet)
        return content[0] == 0xFF and not av.CodecContext.create("mp3", "r").parse(content)
    if codec.name == "flac":  # its frames have no size, but each decodes alone
        try:
            codec.flush_buffers()
            packet.decode()
        except av.FFmpegError:
            return True
    return False


def _is_unfinished_wav(link: ByteRange) -> bool:
    """Tell whether a file is a WAV whose header states too few samples, as after a power cut."""
    with as_audio_error(link.path), RangeFile(link) as file:
        if not re.match(b"RIFF....WAVE", file.read_at(0, 12), re.DOTALL):
            return False
        with open_stream(link) as stream:
            start = next(container_of(stream).demux()).pos or 0
        name, size = struct.unpack("<4sI", file.read_at(start - 8, 8))
        return name == b"data" and _has_samples_from(file, start + size)


def _has_samples_from(file: RangeFile, end: int) -> bool:
    """Tell whether more samples follow the byte `end`, and not just zeros, a chunk or a tag."""
    file.seek(end if end + _SLACK_BYTES < file.size else file.size)
    blocks = (block.lstrip(b"\0") for block in iter(lambda: file.read(_BLOCK_BYTES), b""))
    return not re.match(_CHUNK_OR_TAG, next(filter(None, blocks), b""), re.DOTALL)
