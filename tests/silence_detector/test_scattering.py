import numpy as np
import pytest
import torch
from kymatio.scattering1d.frontend.torch_frontend import ScatteringTorch1D

from datasets_catalog.audio.decoding import read_audio, resample
from datasets_catalog.audio.listing import find_audio_files
from silence_detector.features.scattering import CONTEXT_SAMPLES, Scattering

# Kymatio pads this by 4,096 on each side, a whole number of hops, so its frames are ours.
N_SAMPLES = 2**16 - 8_192
scatter = Scattering()


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def kymatio():
    return ScatteringTorch1D(J=8, shape=N_SAMPLES, Q=8)


def assert_like_kymatio(audio, kymatio):
    """Errors are relative, in the L2 norm over time: 1% for each path, 0.3% for each order."""
    meta = kymatio.meta()
    bands = meta["n"][1:, 0].astype(int)
    channels = np.nan_to_num(meta["j"][1:, 1]).astype(int)
    expected = kymatio(audio)[:, 1:]
    image = scatter(audio)
    error = image[:, channels, bands] - expected

    assert (error.norm(dim=-1) / expected.norm(dim=-1)).max() < 0.01
    for order in (channels == 0, channels > 0):
        assert (error[:, order].norm(dim=(1, 2)) / expected[:, order].norm(dim=(1, 2))).max() < 3e-3
    image[:, channels, bands] = 0
    assert not image.any()


def test_noise_and_clicks_agree_with_kymatio(kymatio):
    audio = noise(3, N_SAMPLES)
    audio[1] *= 1e-5
    audio[2] *= torch.arange(N_SAMPLES) % 5_003 < 40
    assert_like_kymatio(audio, kymatio)


def test_music_agrees_with_kymatio(kymatio, corpus):
    clips = []
    for path in find_audio_files(corpus / "musdb" / "train")[::5]:
        audio, rate = read_audio(path)
        clips.append(resample(audio[0, 10 * rate : 14 * rate], rate, 16_000)[:N_SAMPLES])
    assert_like_kymatio(torch.from_numpy(np.stack(clips)), kymatio)


@pytest.mark.parametrize(("n_frames", "frame"), [(40, 20), (108, 90), (109, 50), (313, 216)])
def test_a_click_is_centred_on_its_frame(n_frames, frame):
    audio = torch.zeros(1, 256 * n_frames)
    audio[0, 256 * frame] = 1
    first_order = scatter(audio)[0, 0]
    assert first_order.shape == (54, n_frames)
    assert (first_order.argmax(-1) == frame).all()
    torch.testing.assert_close(first_order[:, frame - 1], first_order[:, frame + 1])


def test_a_chunk_agrees_with_the_whole_beyond_the_context():
    audio = noise(1, 256 * 400)
    margin = CONTEXT_SAMPLES // 256
    whole = scatter(audio)[..., 37 + margin : 290 - margin]
    chunk = scatter(audio[:, 256 * 37 : 256 * 290])[..., margin:-margin]
    assert ((chunk - whole).abs() <= 2e-3 * whole.mean(-1, keepdim=True)).all()


def test_clips_of_a_batch_are_independent():
    audio = noise(13, 256 * 120)
    audio[5] = 0
    together = scatter(audio)
    assert not together[5].any()
    for index in (0, 12):
        torch.testing.assert_close(together[index], scatter(audio[index, None])[0])


def test_a_clip_shorter_than_the_context_is_mirrored_repeatedly():
    audio = noise(1, 256)
    mirrored = torch.from_numpy(np.pad(audio.numpy(), ((0, 0), (5_120, 5_120)), "reflect"))
    torch.testing.assert_close(
        scatter(audio)[..., 0], scatter(mirrored)[..., 20], atol=1e-4, rtol=0
    )


def test_silence_beside_sound_is_not_negative():
    audio = noise(1, 256 * 100)
    audio[:, 5_000:] = 0
    assert scatter(audio).min() >= 0


def test_autocast_changes_nothing():
    audio = noise(1, 256 * 20)
    with torch.autocast("cpu", torch.bfloat16):
        result = scatter(audio)
    assert result.dtype == torch.float32
    assert torch.equal(result, scatter(audio))


@pytest.mark.gpu
def test_cuda_agrees_with_the_cpu():
    audio = noise(2, N_SAMPLES)
    torch.testing.assert_close(scatter(audio.cuda()).cpu(), scatter(audio))


def test_the_result_is_on_the_device_of_the_audio():
    assert scatter(torch.empty(2, 512, device="meta")).is_meta


@pytest.mark.parametrize("shape", [(1, 1_000), (1, 0), (512,), (1, 1, 512)])
def test_a_wrong_shape_is_named(shape):
    with pytest.raises(ValueError, match="multiple of 256"):
        scatter(torch.zeros(shape))
