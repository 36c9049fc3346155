"""Each architecture against what its paper states, and the layers against torch's."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from separator.models.layers import Conv, ConvGLU, ConvTranspose
from separator.models.registry import build_model
from separator.models.settings import ModelSettings
from separator.models.wave_u_net import Upsample

SOURCES = ("drums", "bass", "other", "vocals")


def build(name, sources=SOURCES, **section):
    torch.manual_seed(0)
    return build_model(ModelSettings(model=name, **{name: section}), sources)


def n_parameters(name, sources=SOURCES, **section):
    with torch.device("meta"):
        return sum(parameter.numel() for parameter in build(name, sources, **section).parameters())


def samples_seen(model, length):
    """The first and last input sample that the middle output depends on, relative to it."""
    mixture = torch.randn(1, 2, length, dtype=torch.float64, requires_grad=True)
    model.double()(mixture)[0, 0, 0, length // 2].backward()
    seen = mixture.grad.abs().sum(dim=(0, 1)).nonzero() - length // 2
    return seen.min().item(), seen.max().item()


@pytest.mark.parametrize(
    ("layer", "reference"),
    [
        (Conv(3, 5, 8, stride=4), lambda *args: F.conv1d(*args, stride=4)),
        (Conv(3, 5, 1), F.conv1d),
        (ConvGLU(3, 40, 1), lambda *args: F.glu(F.conv1d(*args), dim=1)),
        (Conv(3, 5, 3, padding=1, dilation=4), lambda *args: F.conv1d(*args, 1, 1, 4)),
        (ConvGLU(3, 5, 3, padding=1), lambda *args: F.glu(F.conv1d(*args, padding=1), dim=1)),
        (ConvTranspose(3, 5, 8, 4), lambda *args: F.conv_transpose1d(*args, stride=4)),
    ],
)
@pytest.mark.parametrize("length", [40, 41])
def test_layers_and_their_gradients_equal_torch_s(layer, reference, length):
    torch.manual_seed(0)
    inputs = (torch.randn(2, 3, length, requires_grad=True), layer.weight, layer.bias)
    ours, theirs = layer(inputs[0].mT.contiguous()).mT, reference(*inputs)
    torch.testing.assert_close(ours, theirs)
    slope = torch.randn_like(theirs)
    gradients = [torch.autograd.grad(output, inputs, slope) for output in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_demucs_has_the_size_that_its_layers_add_up_to():
    assert n_parameters("demucs") == 152_610_488


def test_demucs_rescaling_changes_the_weights_and_not_the_function():
    plain, rescaled = (build("demucs", channels=8, depth=3, rescale=a) for a in (0, 0.1))
    mixture = torch.randn(2, 2, 500)
    torch.testing.assert_close(rescaled(mixture), plain(mixture))
    before, after = plain.state_dict(), rescaled.state_dict()
    convolutions = [key for key in before if before[key].ndim == 3]
    assert len(convolutions) == 3 * 5 + 1
    for key in convolutions:
        torch.testing.assert_close(after[key].std(), (0.1 * before[key].std()).sqrt())


def test_demucs_ablations_remove_what_they_name():
    size = {"channels": 4, "depth": 1}
    whole = n_parameters("demucs", **size)
    gates = (4 * 4 + 4) + (8 * 4 + 4)
    lstm = 2 * 16 * (4 + 4 + 2) + 2 * 16 * (8 + 4 + 2) + (8 * 4 + 4)
    assert n_parameters("demucs", glu=False, **size) == whole - gates
    assert n_parameters("demucs", lstm_layers=0, **size) == whole - lstm
    ablated = build("demucs", glu=False, lstm_layers=0, **size)
    assert ablated(torch.zeros(1, 2, 50)).shape == (1, 4, 2, 50)


def test_demucs_v2_equals_its_authors_model():
    package = pytest.importorskip("demucs.demucs")
    later_additions = {"gelu": False, "dconv_mode": 0, "normalize": False, "resample": False}
    shape = {"lstm_layers": 2, "norm_starts": 6, **later_additions}
    with torch.device("meta"):
        full = package.Demucs(SOURCES, channels=100, rescale=0, **shape)
    assert n_parameters("demucs_v2") == sum(parameter.numel() for parameter in full.parameters())

    ours = build("demucs_v2", channels=4, depth=3)
    theirs = package.Demucs(SOURCES, channels=4, depth=3, **shape)
    in_our_order = nn.ModuleList([theirs.encoder, theirs.lstm, theirs.decoder])
    for mine, other in zip(ours.parameters(), in_our_order.parameters(), strict=True):
        other.data = mine.data
    mixture = torch.randn(2, 2, 1001)
    torch.testing.assert_close(ours(mixture), theirs(mixture))


def test_demucs_v2_rescaling_is_not_undone():
    plain, rescaled = (build("demucs_v2", channels=8, depth=3, rescale=a) for a in (0, 0.1))
    before, after = (model.network.encoder[2][0].weight for model in (plain, rescaled))
    torch.testing.assert_close(after, before / (before.std() / 0.1).sqrt())
    mixture = torch.randn(1, 2, 500)
    assert not torch.allclose(rescaled(mixture), plain(mixture), atol=1e-3)


@pytest.mark.parametrize(
    ("section", "rate", "field_s"),
    [({"stride": 8, "blocks": 8, "stacks": 3}, 8000, 1.53), ({}, 44_100, 1.86)],
)
def test_conv_tasnet_receptive_field(section, rate, field_s):
    model = build("conv_tasnet", channels=8, bottleneck_channels=2, hidden_channels=2, **section)
    for module in list(model.modules()):
        if isinstance(module, nn.GroupNorm):  # It spans the input, whatever the convolutions see.
            module.forward = lambda x: x
    first, last = samples_seen(model, 2 * rate)
    assert (last - first) / rate == pytest.approx(field_s, abs=0.01)
    assert model.max_segment_s == 8


def test_wave_u_net_has_the_shapes_of_table_1():
    network = build("wave_u_net", context=False).network
    shapes = []
    for block in (network.middle, network.up[-1]):
        block.register_forward_hook(lambda _, x, y: shapes.extend([x[0].shape[1:], y.shape[1:]]))
    with torch.no_grad():
        network(torch.zeros(1, 2, 16384))
    assert shapes == [(4, 288), (4, 312), (16384, 48 + 24), (16384, 24)]


def test_wave_u_net_with_context_reads_more_than_it_writes():
    network = build("wave_u_net", channels=1).network
    assert network.valid_length(16384) == 147_443
    mixture = torch.randn(1, 2, 147_443)
    estimates = network(mixture)
    assert estimates.shape[-1] == 16_389
    torch.testing.assert_close(estimates.sum(dim=1), mixture[..., 65_527:-65_527])
    assert estimates[:, :-1].abs().max() < 1


def test_rescaling_shrinks_wave_u_net_s_steps_and_keeps_its_function():
    mixture, before, moved = torch.randn(1, 2, 200), [], []
    for rescale in (0.0, 1.0):
        torch.manual_seed(0)
        model = build("wave_u_net", channels=4, depth=2, rescale=rescale)
        before.append(model(mixture))
        before[-1].square().mean().backward()
        torch.optim.Adam(model.parameters()).step()
        moved.append((model(mixture) - before[-1]).norm())
    torch.testing.assert_close(*before)
    assert moved[1] < 0.6 * moved[0]


def test_wave_u_net_upsampling_is_equation_1():
    x = torch.randn(1, 5, 3)
    linear = F.interpolate(x.mT, size=9, mode="linear", align_corners=True).mT
    torch.testing.assert_close(Upsample(3, learned=False, extend=False)(x), linear)
    learned = Upsample(3, learned=True, extend=False)
    learned.w.data = torch.tensor([30.0, -30.0, 0.0])
    between = torch.stack([x[0, 0, 0], x[0, 1, 1], linear[0, 1, 2]])
    torch.testing.assert_close(learned(x)[0, 1], between)


@pytest.mark.parametrize(
    ("stacks", "channels", "millions", "field"),
    [
        (1, 512, 25.7, 2047),
        (2, 256, 13.6, 4093),
        (3, 128, 6.3, 6139),
        (4, 64, 3.3, 8185),
        (5, 32, 2.2, 10231),
    ],
)
def test_wavenet_has_the_sizes_of_table_3_3(stacks, channels, millions, field):
    unused = channels * (channels + 1)  # The last layer's residual convolution, which is not built.
    count = n_parameters("wavenet", ["vocals"], stacks=stacks, channels=channels) + unused
    assert count / 1e6 == pytest.approx(millions, abs=0.06)
    model = build("wavenet", stacks=stacks, channels=1, final_channels=(1, 1))
    for parameter in model.parameters():
        nn.init.constant_(parameter, 0.1)  # No ReLU may hide a sample.
    reach = field // 2 + 3  # The table leaves out the three convolutions that are not dilated.
    assert samples_seen(model, field + 20) == (-reach, reach)


def test_wavenet_s_target_field_does_not_change_its_output():
    size = {"channels": 4, "layers": 3, "final_channels": (8, 8)}
    mixture = torch.randn(1, 2, 100)
    model = build("wavenet", **size)
    whole = model(mixture)
    model.network.target_field = 7
    torch.testing.assert_close(model(mixture), whole)


@pytest.mark.parametrize(
    ("name", "depth", "millions"),
    [("bs_roformer", 6, 72.2), ("bs_roformer", 12, 93.4), ("mel_roformer", 6, 84.2)],
)
def test_a_roformer_of_one_source_has_its_paper_s_size(name, depth, millions):
    pytest.importorskip("pymss_core")
    assert n_parameters(name, ["vocals"], options={"depth": depth}) / 1e6 == pytest.approx(
        millions, abs=0.1
    )


def test_scnet_has_the_size_of_its_authors_code():
    pytest.importorskip("pymss_core")
    assert n_parameters("scnet") == 10_578_768
