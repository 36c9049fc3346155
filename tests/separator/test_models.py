"""What holds for every architecture."""

import copy
import re
from pathlib import Path

import pytest
import torch
from pydantic import ValidationError
from tacet_demucs.flows.config.choices import preset_settings
from torch.overrides import TorchFunctionMode

from benchmarks.sizes import SMALL
from datasets_catalog.base.errors import UsageError
from separator.loading.model_file import save_separator
from separator.loading.reference import load_separator
from separator.models import wrapped
from separator.models.base import SeparationModel
from separator.models.registry import build_model
from separator.models.settings import ARCHITECTURES, LossSettings, ModelSettings
from separator.train.objectives.losses import reconstruction_losses

SOURCES = ("low", "middle", "high")
EXAMPLE = "custom_model:SpectralMasks"
ROFORMER = {
    "dim": 16,
    "depth": 1,
    "heads": 2,
    "dim_head": 8,
    "stft_n_fft": 128,
    "stft_hop_length": 64,
}
TINY = SMALL | {
    "demucs": {"channels": 8, "depth": 2},
    "demucs_v2": {"channels": 8, "depth": 2},
    "conv_tasnet": SMALL["conv_tasnet"] | {"blocks": 2, "stride": 8},
    "wave_u_net": {"channels": 6, "depth": 3, "upsampling": "learned", "rescale": 1.0},
    "wavenet": SMALL["wavenet"] | {"layers": 4},
    "hybrid_demucs": {"options": {"channels": 4, "nfft": 256, "depth": 4}},
    "htdemucs": {"options": {"channels": 8, "nfft": 256, "depth": 2, "t_layers": 2, "t_heads": 2}},
    "band_masker": {"channels": (4, 4, 8)},
    "scnet": {"channels": (8, 8), "options": {"num_dplayer": 2, "nfft": 128, "hop_size": 64}},
    "bs_roformer": {"options": ROFORMER | {"freqs_per_bands": [5, 20, 40]}},
    "mel_roformer": {"options": ROFORMER | {"num_bands": 4}},
    "custom": {"hidden": 8, "n_fft": 128},
}
every_model = pytest.mark.parametrize("name", [*ARCHITECTURES, EXAMPLE])


@pytest.fixture(autouse=True)
def _examples_and_seed(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    torch.manual_seed(0)


def tiny(name, sizes=TINY, **settings):
    return build_model(ModelSettings(model=name, **sizes | settings), SOURCES)


@every_model
def test_the_small_size_takes_any_length(name):
    model = tiny(name, SMALL).eval()
    for length in (1, 2, 9, 4097):
        with torch.no_grad():
            estimates = model(torch.randn(2, 2, length))
        assert estimates.shape == (2, 3, 2, length)
        assert estimates.isfinite().all()


@every_model
def test_learns_to_tell_tones_apart(name):
    phases = 6.28 * torch.rand(2, 3, 1, 1)
    pitches = torch.tensor([0.1, 0.5, 1.3]).view(3, 1, 1)
    targets = 0.3 * torch.sin(pitches * torch.arange(512) + phases).expand(-1, -1, 2, -1)
    model = tiny(name)
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-2)
    goal = 0.4 * targets.abs().mean()  # Learning only to be silent does not pass.
    losses = []
    while len(losses) < 300 and not (losses and losses[-1] < min(goal, 0.4 * losses[0])):
        mixture = targets.sum(dim=1)
        loss = reconstruction_losses(
            model(mixture), targets, mixture, LossSettings(), SOURCES
        ).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < min(goal, 0.4 * losses[0])


@every_model
def test_every_parameter_gets_a_gradient_under_autocast(name, monkeypatch):
    # oneDNN refuses some bfloat16 layers on processors without AVX-512.
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    model = copy.deepcopy(tiny(name))
    with torch.autocast("cpu", torch.bfloat16):
        estimates = model(torch.randn(1, 2, 300))
    assert estimates.dtype == torch.float32
    estimates.square().mean().backward()
    untrained = [key for key, value in model.named_parameters() if value.grad is None]
    assert [key for key in untrained if not key.endswith("rotary_embed.freqs")] == []


class SpectralInputs(TorchFunctionMode):
    """Notes the types that reach a Fourier transform or become complex, before any autocast."""

    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        if re.fullmatch(r"fft_i?r?fft|i?stft|view_as_complex|complex|polar", name):
            self.dtypes |= {x.dtype for x in args if isinstance(x, torch.Tensor)}
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(("half", "is_training"), [(torch.bfloat16, True), (torch.float16, False)])
@pytest.mark.parametrize(
    "name", ["hybrid_demucs", "htdemucs", "band_masker", "scnet", "bs_roformer", "mel_roformer"]
)
def test_no_spectrum_is_made_in_16_bits(name, half, is_training, monkeypatch):
    """A CPU's autocast would widen the input of a transform. A GPU's does not, and cuFFT fails."""
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    model = tiny(name).train(is_training)
    with torch.autocast("cpu", half), torch.set_grad_enabled(is_training), SpectralInputs() as seen:
        model(torch.randn(1, 2, 300))
    assert seen.dtypes == {torch.float32, torch.complex64}


def test_scnet_s_recipe_for_a_gpu_standardises():
    assert preset_settings("gpu", "scnet").separator.normalize == "standardize"


def test_a_standardising_model_hears_what_scnet_s_authors_give_it_also_from_its_file(tmp_path):
    save_separator(tmp_path / "model.safetensors", tiny("scnet", normalize="standardize"), {})
    model, mixture, heard = load_separator(tmp_path), 0.1 * torch.randn(1, 2, 700) + 0.05, []
    model.network.register_forward_hook(lambda _, inputs, output: heard.extend([*inputs, output]))
    estimates, mono = model(mixture), mixture.mean(1)
    torch.testing.assert_close(heard[0], (mixture - mono.mean()) / mono.std())
    torch.testing.assert_close(estimates, heard[1] * mono.std() + mono.mean())


@pytest.mark.parametrize("name", ["demucs", "hybrid_demucs", "scnet", EXAMPLE])
def test_recurrent_layers_stay_in_float32_under_autocast(name, monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    sizes = TINY | {"hybrid_demucs": SMALL["hybrid_demucs"]}
    original = tiny(name, sizes)
    model, dtypes = copy.deepcopy(original), []
    for layer in model.modules():
        if isinstance(layer, torch.nn.RNNBase):
            layer.register_forward_hook(lambda _, __, output: dtypes.append(output[0].dtype))
    with torch.autocast("cpu", torch.bfloat16):
        model(torch.randn(1, 2, 300)).sum().backward()
    assert set(dtypes) == {torch.float32}
    assert all(parameter.grad is None for parameter in original.parameters())


@every_model
def test_eval_mode_follows_weights_that_have_changed(name):
    model, other, mixture = tiny(name).eval(), tiny(name).eval(), torch.randn(1, 2, 700)
    with torch.inference_mode():
        model(mixture)
    model.load_state_dict(other.state_dict())
    torch.testing.assert_close(model(mixture), other(mixture))
    model.train()(mixture).sum().backward()


@pytest.mark.parametrize("name", ["bs_roformer", "wavenet"])
def test_recomputing_keeps_less_and_gives_the_same_gradients(name, monkeypatch):
    def step(recomputes):
        torch.manual_seed(0)
        monkeypatch.setattr(wrapped, "_RECOMPUTED_FROM_DIM", 16 if recomputes else 17)
        model, sizes = tiny(name), []
        model.network.target_field = 100 if recomputes else 700
        with torch.autograd.graph.saved_tensors_hooks(
            lambda saved: sizes.append(saved.numel()) or saved, lambda saved: saved
        ):
            loss = model(torch.randn(1, 2, 700)).square().mean()
        loss.backward()
        return sum(sizes), [p.grad for p in model.parameters() if p.requires_grad]

    (more, expected), (less, gradients) = step(False), step(True)
    assert less < more
    torch.testing.assert_close(gradients, expected)


@every_model
def test_survives_saving_and_loading(name, tmp_path):
    model = tiny(name, normalize=True).eval()
    save_separator(tmp_path / "model.safetensors", model, {})
    loaded = load_separator(tmp_path, trust_class=EXAMPLE)
    mixture = torch.randn(1, 2, 700)
    torch.testing.assert_close(loaded(mixture), model(mixture))
    assert (loaded.sources, loaded.settings) == (SOURCES, model.settings)
    assert not loaded.training
    trained = [[p.requires_grad for p in each.parameters()] for each in (loaded, model)]
    assert trained[0] == trained[1]


@pytest.mark.parametrize("name", ["demucs", "wave_u_net"])
def test_a_normalised_model_follows_the_level_down_to_silence(name):
    model, mixture = tiny(name, normalize=True), torch.randn(2, 2, 100)
    gains = torch.tensor([0.01, 5.0]).view(2, 1, 1)
    torch.testing.assert_close(model(gains * mixture) / gains[:, None], model(mixture))
    assert model(torch.zeros(1, 2, 1)).abs().max() < 1e-4


@pytest.mark.parametrize("settings", [{"consistent": True}, {"remainder": "middle"}])
def test_estimates_can_be_made_to_sum_to_the_mixture(settings):
    plain, model, mixture = tiny("demucs"), tiny("demucs", **settings), torch.randn(2, 2, 100)
    model.load_state_dict(plain.state_dict())
    torch.testing.assert_close(model(mixture).sum(dim=1), mixture)
    change = model(mixture) - plain(mixture)
    torch.testing.assert_close(change[:, 0], change[:, 2])
    assert change[:, 0].any() == ("consistent" in settings)


def test_the_architecture_leaves_out_other_models_and_a_subclass_s_fields():
    class Training(ModelSettings):
        steps: int = 1

    changed = Training(steps=2, wavenet={"channels": 1})
    assert changed.architecture() == ModelSettings().architecture()
    assert Training(demucs={"depth": 1}).architecture() != ModelSettings().architecture()


def test_a_misspelt_model_gets_a_suggestion():
    with pytest.raises(ValidationError, match="Did you mean conv_tasnet"):
        ModelSettings(model="Conv-TasNet")


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("no_such_module:Model", {}, "PYTHONPATH"),
        ("fractions:Fraction", {}, "no subclass of torch.nn.Module"),
        (EXAMPLE, {"custom": {"hiden": 1}}, "hiden"),
        ("torch.nn:Identity", {}, r"must return .* \(1, 3, 2, 10\)"),
        ("demucs", {"remainder": "hihg"}, "Did you mean high"),
        ("htdemucs", {"htdemucs": {"options": {"t_layer": 1}}}, "Did you mean t_layers"),
        ("htdemucs", {"htdemucs": {"options": {"channels": 3}}}, "cannot build"),
        ("scnet", {"scnet": {"options": {"compres": 1}}}, "cannot build scnet.*compres"),
        ("scnet", {"scnet": {"options": {"num_dplayer": 3}}}, "must be even"),
        ("scnet", {"scnet": {"options": {"hop_size": 0}}}, "at least 1"),
        ("htdemucs", {"htdemucs": {"options": {"t_sparse_self_attn": True}}}, "not supported"),
        ("bs_roformer", {"bs_roformer": {"options": {"depth": 10**6}}}, "at most 64"),
        ("bs_roformer", {"bs_roformer": {"options": {"freqs_per_bands": [1, 2]}}}, "cannot build"),
        ("mel_roformer", {"mel_roformer": {"options": {"stereo": False}}}, "cannot set"),
        ("mdx23c", {}, "--init"),
    ],
)
@pytest.mark.filterwarnings("ignore:Initializing zero-element", "ignore:std")
def test_wrong_settings_are_explained(name, settings, message):
    with pytest.raises(UsageError, match=message):
        tiny(name, **settings)(torch.zeros(1, 2, 10))


def test_a_downsampled_network_hears_the_bass_and_the_treble_is_shared():
    class FirstTakesAll(torch.nn.Module):
        def forward(self, mixture):
            self.n_samples = mixture.shape[-1]
            return torch.stack([mixture, 0 * mixture], dim=1)

    time_s = torch.arange(4410) / 44_100
    low, high = (torch.sin(2 * torch.pi * hz * time_s).expand(1, 2, -1) for hz in (100, 15_000))
    network = FirstTakesAll()
    model = SeparationModel(network, ModelSettings(downsample=3, consistent=True), ["a", "b"])
    expected = torch.stack([low + high / 2, high / 2], dim=1)
    torch.testing.assert_close(model(low + high), expected, atol=2e-3, rtol=0)
    assert network.n_samples == 1470
    assert model(low[..., :1]).shape == (1, 2, 2, 1)
