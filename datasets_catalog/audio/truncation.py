"""Tell a file that has lost its end from one whose header merely gives a wrong length.

In both functions, `last` is the audio's last packet, and `ticks` the duration of all packets, in
its time base. A file that states no length, cut at the very edge of a frame, leaves no trace.
"""

import os
from pathlib import Path
from typing import BinaryIO

import av

from datasets_catalog.audio.container import OGG_PAGE, ogg_page_bytes
from datasets_catalog.audio.headers import SLACK_BYTES, read_at, stated_mp3_size, stated_size

TRUNCATED = "it is truncated: copy or download it again"

_OGG_MAX_PAGE_BYTES, _OGG_LAST_PAGE_FLAG = 65_307, 4
_COUNTED_FORMATS = ("flac", "wv", "ape", "tta")  # their headers count the samples
_MPEG_1_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_MPEG_2_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)


def is_truncated(path: Path, last: av.Packet, ticks: int) -> bool:
    """Whether the file breaks off within a chunk, a page or a frame."""
    with path.open("rb") as file:
        if last.stream.container.format.name == "ogg":
            return bool(page := _last_ogg_page(file)) and len(page) < ogg_page_bytes(page)
        if stated := stated_size(file):
            return _lacks_bytes(file, stated)
    return ticks < (last.stream.duration or 0) and _is_partial(last)


def ends_early(path: Path, last: av.Packet, ticks: int) -> bool:
    """Whether it is truncated, or ends cleanly but too soon, as after a cut without re-encoding."""
    kind = last.stream.container.format.name
    if kind in _COUNTED_FORMATS:
        return ticks < (last.stream.duration or 0)
    with path.open("rb") as file:
        if kind == "ogg" and not int.from_bytes(_last_ogg_page(file)[5:6]) & _OGG_LAST_PAGE_FLAG:
            return True
        if kind == "mp3":
            stated = stated_mp3_size(file)
            return _is_partial(last) if stated is None else _lacks_bytes(file, stated)
    return is_truncated(path, last, ticks)


def _lacks_bytes(file: BinaryIO, stated: int) -> bool:
    return file.seek(0, os.SEEK_END) + SLACK_BYTES < stated


def _last_ogg_page(file: BinaryIO) -> bytes:
    start = max(0, file.seek(0, os.SEEK_END) - _OGG_MAX_PAGE_BYTES)
    tail = read_at(file, start, _OGG_MAX_PAGE_BYTES)
    return tail[tail.rfind(OGG_PAGE) :] if OGG_PAGE in tail else b""


def _is_partial(packet: av.Packet) -> bool:
    codec = packet.stream.codec_context
    if codec.name.startswith("mp3"):  # its decoder makes do with part of a frame
        return packet.size < _mp3_frame_bytes(bytes(packet), codec.sample_rate)
    if codec.name == "flac":  # its frames have no size, but each decodes alone
        try:
            codec.flush_buffers()
            packet.decode()
        except av.FFmpegError:
            return True
    return packet.is_corrupt


def _mp3_frame_bytes(frame: bytes, sample_rate: int) -> int:
    """The size that a frame's header gives, less padding; 0 for what is no frame, such as a tag."""
    if len(frame) < 3 or frame[0] != 0xFF or not sample_rate:
        return 0
    n_samples, rates = (1152, _MPEG_1_KBPS) if frame[1] & 0x08 else (576, _MPEG_2_KBPS)
    return n_samples * rates[frame[2] >> 4] * 1000 // (8 * sample_rate)
