"""A track's identity: the digest of its coded audio, which its name and tags do not enter."""

from collections.abc import Callable
from dataclasses import replace

import av
import xxhash

from datasets_catalog.audio import AudioReader, open_container
from datasets_catalog.collection import FoundFile, Track
from datasets_catalog.errors import AudioError
from datasets_catalog.files import digest_file
from datasets_catalog.truncation import is_truncated
from datasets_catalog.units import Seconds

_TAGS = ("artist", "title", "genre")
_MAX_TAG_CHARACTERS = 500
_PACKETS_PER_BEAT = 1000
_MAX_DIGESTED_BYTES = 1 << 28


def too_long(limit_s: Seconds) -> str:
    return f"it is longer than extraction.max_track_s ({limit_s:g} s)"


def identify(file: FoundFile, max_track_s: Seconds, beat: Callable[[], None]) -> Track:
    """The file's row, as far as it can be known without decoding it. `beat` tells of progress."""
    try:
        with AudioReader(file.path) as reader:
            tags = {key: _clean(reader.tags.get(key, "")) for key in _TAGS}
            form = f"{reader.sample_rate} {reader.channels}"
        track = Track.of(file, _digest_packets(file, form, max_track_s, beat))
    except AudioError as error:
        return _unreadable(file, error.reason)
    return replace(track, sample_rate=reader.sample_rate, channels=reader.channels, **tags)  # type: ignore[arg-type]


def _unreadable(file: FoundFile, reason: str) -> Track:
    """The row of a file that has no audio to digest. It is known by its bytes, if it has any."""
    try:
        small = 0 < file.size_bytes <= _MAX_DIGESTED_BYTES
        track_id = digest_file(file.path)[:16] if small else file.stamp
    except OSError:
        track_id = file.stamp
    return Track.of(file, track_id).failed(reason)


def _clean(tag: str) -> str | None:
    return tag.strip()[:_MAX_TAG_CHARACTERS] or None


def _digest_packets(
    file: FoundFile, form: str, max_track_s: Seconds, beat: Callable[[], None]
) -> str:
    hasher, ticks, last = xxhash.xxh3_64(form.encode()), 0, None
    with open_container(file.path) as container:
        stream = container.streams.audio[0]
        max_ticks = max_track_s / float(stream.time_base or 1)
        try:
            for number, packet in enumerate(container.demux(stream)):
                if packet.size:
                    hasher.update(memoryview(packet))
                    last = packet
                # Packets are counted, since a header can be wrong in either direction.
                ticks += packet.duration or 0
                if ticks > max_ticks:
                    raise AudioError(file.path, too_long(max_track_s))
                if number % _PACKETS_PER_BEAT == 0:
                    beat()
        except av.FFmpegError as error:
            raise AudioError(file.path, f"it is damaged ({error.strerror})") from error
        if last and is_truncated(file.path, last, ticks):
            raise AudioError(file.path, "it is truncated: copy or download it again")
    return hasher.hexdigest()
