"""FFmpeg's frames of one audio stream, link after link, and what was amiss on the way."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import av

from datasets_catalog.audio.container import ByteRange, audio_stream, find_links
from datasets_catalog.audio.truncation import ends_early
from datasets_catalog.base.errors import AudioError
from datasets_catalog.base.units import CHANNELS, SAMPLE_RATE, Seconds

_RATES_HZ = range(1_000, 3_072_001)
_PROTECTED_CODEC_TAGS = ("drms", "enca", "aavd")
_JOINABLE_FORMATS = ("mp3", "aac", "ac3", "eac3", "mpegts")  # each frame states its own form
_PACKETS_PER_PROBE, _PROBE_PACKETS = 64, 4


class Form(NamedTuple):
    sample_rate: int
    channel_names: tuple[str, ...]


class FrameSource:
    """Iterate over it once, then read its counts."""

    def __init__(self, path: Path, stream: int | None) -> None:
        self.path, self._index = path, stream
        self.links = find_links(path)
        self.n_packets = self.damaged_packets = 0
        self.has_gap = self.ends_early = self.is_lossless = False
        self.tags: dict[str, str] = {}
        self.first_link_s: Seconds | None = None
        self._is_joinable = False

    def frames(self) -> Generator[av.AudioFrame]:
        """Like a player, this passes over a damaged packet, or a link that cannot be opened."""
        for link in self.links:
            try:
                with link.open() as container:
                    yield from self._decode(container, link is self.links[-1])
            except AudioError:
                if len(self.links) == 1:
                    raise
                self.damaged_packets += 1
                self.has_gap = True
                self.ends_early = link is self.links[-1]

    def _decode(
        self, container: av.container.InputContainer, is_last: bool
    ) -> Iterator[av.AudioFrame]:
        stream = self._decodable_stream(container)
        if not self.n_packets:
            tags = {**stream.metadata, **container.metadata}
            self.tags = {key.lower(): value for key, value in tags.items()}
            self.first_link_s = _duration_s(container)
            self.is_lossless = stream.codec_context.codec.lossless
            self._is_joinable = container.format.name in _JOINABLE_FORMATS
        last, ticks, has_begun, has_failed = None, 0, False, False
        try:
            for packet in container.demux(stream):
                if not self.n_packets and packet.has_sidedata("encryption_info"):
                    raise AudioError(self.path, "it is copy-protected")
                self.n_packets += 1
                if packet.size:
                    last, ticks = packet, ticks + (packet.duration or 0)
                try:
                    frames = stream.decode(packet)
                except av.FFmpegError:
                    self.damaged_packets += 1
                    has_failed = True
                    continue
                if has_failed and packet.size:
                    self.has_gap, has_failed = self.has_gap or has_begun, False
                has_begun = True
                yield from frames
            if is_last:
                # What ends an mp3 and does not decode is most often a tag.
                is_cut = has_failed and container.format.name != "mp3"
                self.ends_early = not last or is_cut or ends_early(self.path, last, ticks)
        except (av.FFmpegError, OSError) as error:
            raise AudioError(self.path, f"it is damaged ({error.strerror})") from error

    def _decodable_stream(self, container: av.container.InputContainer) -> av.AudioStream:
        stream = audio_stream(container, self._index, self.path)
        codec = stream.codec_context
        if codec is None or self.path.suffix.lower() == ".m4p" or _is_protected(codec):
            raise AudioError(self.path, "it is copy-protected, or its codec is unknown")
        return stream

    def form_of(self, frame: av.AudioFrame) -> Form:
        if frame.sample_rate not in _RATES_HZ:
            raise AudioError(
                self.path, f"its sample rate of {frame.sample_rate} Hz is not credible"
            )
        return Form(frame.sample_rate, tuple(channel.name for channel in frame.layout.channels))

    def widest_form(self, first: Form) -> Form:
        """The highest rate and the most channels, in a file that starts with the form `first`."""
        forms = [first]
        may_be_lead_in = len(first.channel_names) < CHANNELS or first.sample_rate < SAMPLE_RATE
        if len(self.links) > 1 or (self._is_joinable and may_be_lead_in):
            for link in self.links:
                with suppress(AudioError, av.FFmpegError):
                    forms += self._probed_forms(link)
        channel_names = max((form.channel_names for form in forms), key=len)
        return Form(max(form.sample_rate for form in forms), channel_names)

    def _probed_forms(self, link: ByteRange) -> Iterator[Form]:
        """Those of a few packets every second or two. Damage can feign a form, but not twice."""
        with link.open() as container:
            stream, before = self._decodable_stream(container), None
            for number, packet in enumerate(container.demux(stream)):
                if number % _PACKETS_PER_PROBE >= _PROBE_PACKETS:
                    continue
                with suppress(av.FFmpegError):
                    for form in map(self.form_of, stream.decode(packet)):
                        if not self._is_joinable:
                            yield form
                            return
                        if form == before:
                            yield form
                        before = form

    def claimed_duration_s(self) -> Seconds | None:
        if len(self.links) == 1:
            return self.first_link_s
        total_s = 0.0
        for link in self.links:
            with suppress(AudioError), link.open() as container:
                total_s += _duration_s(container) or 0
        return total_s or None


def _duration_s(container: av.container.InputContainer) -> Seconds | None:
    return container.duration / av.time_base if container.duration else None


def _is_protected(codec: av.CodecContext) -> bool:
    try:
        return codec.codec_tag in _PROTECTED_CODEC_TAGS
    except UnicodeDecodeError:  # WAV's tags are numbers
        return False
