import functools
import tarfile

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from datasets_catalog.audio.container import ByteRange
from datasets_catalog.audio.decoding import AudioReader, read_audio, read_standard
from datasets_catalog.base.errors import AudioError
from datasets_catalog.unlabeled.track import identify
from tests.audio_files import KINDS, encoded, muxed, tones

RATE = 48_000
PCM_KINDS = ("wav", "rf64", "w64", "aiff", "caf", "au")
ID3 = b"ID3\3\0\0\0\0\1\0" + bytes(128)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def save(content, kind="wav"):
        (folder / f"a.{kind}").write_bytes(content)
        return folder / f"a.{kind}"

    return save


@functools.cache
def clean(kind, seconds=2, rate=RATE, channels=2, hz=220):
    return encoded(kind, tones(seconds, rate, channels, hz), rate)


def track_id(path):
    return identify(path, 100, lambda: None).track_id


def pitch_and_level(samples, rate):
    return np.abs(np.fft.rfft(samples)).argmax() * rate / len(samples), samples.std()


@pytest.mark.parametrize("kind", KINDS)
def test_a_whole_file_reads_without_a_word(saved, kind, caplog):
    path = saved(clean(kind), kind)
    audio, rate = read_audio(path, whole=True)
    assert rate == RATE and audio.shape == pytest.approx((2, 2 * RATE), rel=0.03)
    assert track_id(path) and not caplog.text


@pytest.mark.parametrize("kind", ["wav", "flac", "mp3", "ogg", "aac"])
def test_a_tag_at_the_end_is_no_damage(saved, kind):
    expected, _ = read_audio(saved(clean(kind), kind))
    found, _ = read_audio(saved(clean(kind) + b"TAG" + b"x" * 125, kind), whole=True)
    np.testing.assert_array_equal(found[:, : RATE // 2], expected[:, : RATE // 2])


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "aac"])  # it states no length
@settings(max_examples=25)
@given(data=st.data())
def test_a_file_cut_at_any_byte_is_refused_or_has_lost_next_to_nothing(saved, kind, data):
    expected, _ = read_audio(saved(content := clean(kind, 20 if kind == "m4a" else 2), kind))
    path = saved(content[: data.draw(st.integers(0, len(content) - 1))], kind)
    try:
        found, _ = read_audio(path, whole=True)
    except AudioError as error:
        assert str(path) in str(error)
    else:
        np.testing.assert_array_equal(found, expected[:, : found.shape[1]])
        assert expected.shape[1] - found.shape[1] < RATE / 20


@pytest.mark.parametrize("kind", [*PCM_KINDS, "flac", "mp3", "aac", "mkv", "wma"])
def test_a_truncated_file_gives_what_it_holds_with_a_warning(saved, kind, caplog):
    path = saved(clean(kind)[: len(clean(kind)) * 7 // 10], kind)
    assert RATE < read_audio(path)[0].shape[1] < 1.6 * RATE
    assert "truncated" in caplog.text
    if kind != "aac":
        with pytest.raises(AudioError, match="truncated"):
            track_id(path)


links = st.tuples(st.just("ogg"), st.sampled_from([8000, 22_050, 44_100]), st.integers(1, 2))
links |= st.tuples(st.just("opus"), st.just(RATE), st.integers(1, 2))


@settings(max_examples=12)
@given(st.lists(links, min_size=2, max_size=4))
def test_each_link_of_a_chain_sounds_as_it_does_alone(saved, forms):
    pitches = [200 + 100 * index for index in range(len(forms))]
    parts = [clean(kind, 1, *form, hz) for (kind, *form), hz in zip(forms, pitches, strict=True)]
    alone = np.concatenate([read_standard(saved(part, "ogg")) for part in parts], axis=1)
    path = saved(b"".join(parts), "ogg")
    audio, rate = read_standard(path, whole=True), 44_100
    assert audio.shape[1] == pytest.approx(rate * len(forms), rel=0.03)
    pieces = np.array_split(audio, len(forms), axis=1)
    for link, (*_, channels), hz in zip(pieces, forms, pitches, strict=True):
        expected = (hz * 1.5 if channels == 2 else hz, 0.3 / np.sqrt(2))
        assert pitch_and_level(link[-1], rate) == pytest.approx(expected, rel=0.05)
    assert audio.shape == pytest.approx(alone.shape, abs=len(forms))
    assert np.abs(audio).max() < 0.5
    with AudioReader(path) as reader:
        assert reader.claimed_duration_s == pytest.approx(len(forms), abs=0.1)


def test_a_chain_s_id_rests_on_every_link_and_a_broken_one_is_noticed(saved):
    first, second, third = (clean("ogg", 1, hz=hz) for hz in (200, 300, 400))
    assert track_id(saved(first + second, "ogg")) != track_id(saved(first + third, "ogg"))
    path = saved(first[-500:] + first + third, "ogg")
    assert track_id(path) and read_audio(path)[0].shape == pytest.approx((2, 2 * RATE), rel=0.01)
    for n_bytes in (300, -300):
        with pytest.raises(AudioError, match="truncated"):
            read_audio(saved(first + second[:n_bytes] + third, "ogg"), whole=True)


def test_ffmpeg_alone_gets_a_chain_and_a_truncated_wav_wrong(saved):
    """That is why a few bytes of a file are read by hand."""
    chain = saved(clean("ogg") + clean("ogg", 1, 22_050), "ogg")
    with av.open(chain) as container, pytest.raises(av.FFmpegError):
        list(container.decode(audio=0))
    with av.open(path := saved(clean("wav")[: 44 + (1 << 17)])) as container:
        assert container.duration < av.time_base
        assert not any(packet.is_corrupt for packet in container.demux())
    with pytest.raises(AudioError, match="truncated"):
        read_audio(path, whole=True)


def samples_by_ffmpeg(path):
    with av.open(path) as container:
        return sum(frame.samples for frame in container.decode(audio=0))


@pytest.mark.parametrize("kind", ["wav", "rf64", "w64", "aiff", "caf"])
def test_ffmpeg_alone_loses_what_follows_an_unfinished_header(saved, kind):
    early = clean(kind, 0.5)
    assert samples_by_ffmpeg(saved(early + clean(kind)[len(early) :], kind)) == RATE / 2


@pytest.mark.parametrize("kind", ["aiff", "au", "mp3", "opus", "mkv"])
def test_ffmpeg_alone_passes_over_a_truncation(saved, kind):
    path = saved(clean(kind)[: len(clean(kind)) * 7 // 10], kind)
    assert samples_by_ffmpeg(path) < 1.5 * RATE
    with pytest.raises(AudioError, match="truncated"):
        read_audio(path, whole=True)


def test_ffmpeg_alone_refuses_a_wav_behind_a_tag(saved):
    with pytest.raises(av.FFmpegError):
        samples_by_ffmpeg(saved(ID3 + clean("wav")))


@pytest.mark.parametrize("kind", ["mp3", "aac"])
def test_a_mono_lead_in_does_not_make_a_song_mono(saved, kind):
    path = saved(clean(kind, 1, 22_050, 1) + clean(kind, 4, 44_100, 2, 400), kind)
    pitches = [pitch_and_level(channel[-88_200:], 44_100)[0] for channel in read_standard(path)]
    assert pitches == [400, 600]
    with pytest.raises(AudioError, match="changes to stereo at 44100 Hz midway"):
        read_audio(path)


@pytest.mark.parametrize("kind", KINDS)
def test_a_member_of_an_archive_is_read_in_place(saved, tmp_path, kind):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(path := saved(clean(kind), kind))
    with tarfile.open(tmp_path / "a.tar") as archive:
        [member] = archive
    part = ByteRange(tmp_path / "a.tar", member.offset_data, member.offset_data + member.size)
    np.testing.assert_array_equal(read_audio(part, whole=True)[0], read_audio(path)[0])


@pytest.mark.parametrize(("container", "codec"), [("matroska", "flac"), ("mp4", "aac")])
def test_the_default_track_is_read_and_identified(saved, container, codec):
    commentary, song = tones(1, RATE, 1, 100), tones(1, RATE, 2, 400)
    alone = track_id(saved(muxed(container, codec, {}, [song], RATE), "mp4"))
    path = saved(muxed(container, codec, {}, [commentary, song], RATE, default=1), "mp4")
    assert (len(read_audio(path)[0]), len(read_audio(path, 0)[0])) == (2, 1)
    assert track_id(path) == alone


def with_size(content, place, size):
    return content[:place] + size.to_bytes(4, "little") + content[place + 4 :]


@pytest.mark.parametrize(
    "change",
    [
        lambda wav: with_size(wav, 4, 1 << 24),
        lambda wav: with_size(wav, 4, 36),
        lambda wav: with_size(with_size(wav, 4, 0), 40, 0),
        lambda wav: with_size(with_size(wav, 4, 2**32 - 1), 40, 2**32 - 1),
        lambda wav: with_size(wav, 40, 2**31 - 1),
        lambda wav: ID3 + wav,
        lambda wav: ID3 + ID3 + bytes(7) + wav,
        lambda wav: wav + b"iXML" + (5000).to_bytes(4, "little") + b"x" * 5000,
        lambda wav: wav + b"LIST" + (9000).to_bytes(4, "little") + b"x" * 5000,
        lambda wav: wav + ID3 * 20,
        lambda wav: wav + bytes(5000),
    ],
)
def test_a_wav_with_all_its_samples_is_its_clean_twin(saved, change):
    expected = read_audio(saved(clean("wav")))[0], track_id(saved(clean("wav")))
    path = saved(change(clean("wav")))
    np.testing.assert_array_equal(read_audio(path, whole=True)[0], expected[0])
    assert track_id(path) == expected[1]


@pytest.mark.parametrize("kind", ["wav", "au"])
def test_an_unfinished_header_loses_no_sound(saved, kind):
    expected, _ = read_audio(saved(whole := clean(kind), kind))
    early = clean(kind, 0.5)
    found, _ = read_audio(saved(early + whole[len(early) :], kind), whole=True)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("kind", ["rf64", "w64", "aiff", "caf"])
def test_a_header_that_leaves_out_sound_is_refused(saved, kind):
    early = clean(kind, 0.5)
    for read in (read_audio, track_id):
        with pytest.raises(AudioError, match="header leaves out part of its sound"):
            read(saved(early + clean(kind)[len(early) :], kind))


@pytest.mark.parametrize("subtype", ["FLOAT", "DOUBLE"])
def test_a_few_samples_that_are_not_finite_are_mended(tmp_path, subtype, caplog):
    audio = tones(2, RATE)
    broken = audio.copy()
    broken[0, [0, 500, 501, -1]], broken[1, 70_000] = np.nan, -np.inf
    soundfile.write(tmp_path / "a.wav", broken.T, RATE, subtype)
    np.testing.assert_allclose(read_audio(tmp_path / "a.wav", whole=True)[0], audio, atol=0.01)
    assert "5 NaN or infinite" in caplog.text
    broken[0, :RATE] = np.inf
    soundfile.write(tmp_path / "a.wav", broken.T, RATE, subtype)
    with pytest.raises(AudioError, match="25% of its samples are not finite"):
        read_audio(tmp_path / "a.wav")


@pytest.mark.parametrize("fault", ["integer scale", "one wild sample", "integer scale in Vorbis"])
def test_samples_far_over_full_scale_are_refused_with_the_cause(tmp_path, fault):
    audio = np.sin(np.arange(88_200, dtype=np.float32) / 20)
    soundfile.write(tmp_path / "loud.wav", 8 * audio, 44_100, "FLOAT")
    assert read_audio(tmp_path / "loud.wav")[0].max() == pytest.approx(8, rel=1e-3)
    audio[5000] = 1e30 if fault == "one wild sample" else 0
    path, subtype = ("a.ogg", "VORBIS") if "Vorbis" in fault else ("a.wav", "FLOAT")
    soundfile.write(tmp_path / path, audio * (1000 if "integer" in fault else 1), 44_100, subtype)
    with pytest.raises(AudioError, match="times full scale"):
        read_audio(tmp_path / path)
