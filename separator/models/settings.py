"""Which separator to build, its size and its loss. The default sizes are those in the papers."""

import re
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, JsonValue, PositiveInt, field_validator

from datasets_catalog.base.errors import did_you_mean
from datasets_catalog.base.settings_group import SettingsGroup
from datasets_catalog.base.units import Seconds


class ArchitectureSettings(SettingsGroup):
    """The base of an architecture's settings, which names the network that they build."""

    network: ClassVar[str]
    """Its `package.module:Class`, which is given these settings and the sources' names.

    It is named and not imported, because commands read settings long before they need torch.
    """


class DemucsSettings(ArchitectureSettings):
    """The size and the ablations of the Demucs of 2019."""

    network = "separator.models.demucs:Demucs"

    channels: int = Field(48, ge=1)
    """Channels of the first encoder layer. Each further layer doubles them."""
    depth: int = Field(6, ge=1, le=10)
    """Encoder layers. Each divides the rate by 4."""
    glu: bool = True
    """Gated linear units; false puts ReLU in their place."""
    lstm_layers: int = Field(2, ge=0, le=16)
    """Layers of the BiLSTM; 0 leaves it out."""
    rescale: float = Field(0.1, ge=0)
    """The reference scale of weight rescaling; 0 turns it off."""


class DemucsV2Settings(DemucsSettings):
    """The size and the ablations of the second paper's Demucs."""

    network = "separator.models.demucs:DemucsV2"

    channels: int = Field(100, ge=1)
    """Channels of the first encoder layer. Each further layer doubles them."""


class ConvTasNetSettings(ArchitectureSettings):
    """The size of Conv-TasNet, as adapted to stereo music."""

    network = "separator.models.conv_tasnet:ConvTasNet"

    channels: int = Field(256, ge=1)
    """Channels of the learned representation that is masked."""
    stride: int = Field(10, ge=1)
    """Samples between its frames. The encoder's kernel is twice as long."""
    bottleneck_channels: int = Field(256, ge=1)
    """Channels between blocks."""
    hidden_channels: int = Field(512, ge=1)
    """Channels inside a block."""
    blocks: int = Field(10, ge=1, le=16)
    """Blocks in a stack. The dilation doubles at each."""
    stacks: int = Field(4, ge=1, le=32)
    """How many times those blocks are repeated."""


class WaveUNetSettings(ArchitectureSettings):
    """The size of Wave-U-Net, and its paper's variants."""

    network = "separator.models.wave_u_net:WaveUNet"

    channels: int = Field(24, ge=1)
    """Channels of the first level. Each further level adds as many."""
    depth: int = Field(12, ge=1, le=16)
    """Levels. Each halves the rate."""
    down_kernel: int = Field(15, ge=1)
    """The kernel size on the way down; odd."""
    up_kernel: int = Field(5, ge=1)
    """The kernel size on the way up; odd."""
    upsampling: Literal["linear", "learned"] = "linear"
    """How a step is interpolated between its neighbours."""
    context: bool = True
    """Read a longer input, and pad no convolution."""
    difference_output: bool = True
    """The last source is the mixture minus the others."""
    rescale: float = Field(0.0, ge=0)
    """The reference scale of Demucs's weight rescaling, which steadies a high learning rate."""

    @field_validator("down_kernel", "up_kernel")
    @classmethod
    def _odd(cls, size: int) -> int:
        """Refuse a kernel of even size."""
        if size % 2 == 0:
            raise ValueError(f"a kernel needs a centre, so its size must be odd, not {size}")
        return size


class WaveNetSettings(ArchitectureSettings):
    """The size of the non-causal WaveNet."""

    network = "separator.models.wavenet:WaveNet"

    channels: int = Field(128, ge=1)
    """Channels of the residual and skip connections."""
    layers: int = Field(10, ge=1, le=16)
    """Layers in a stack. The dilation doubles at each."""
    stacks: int = Field(3, ge=1, le=32)
    """How many times those layers are repeated."""
    final_channels: tuple[PositiveInt, PositiveInt] = (2048, 256)
    """Channels of the two convolutions after the sum of the skips."""


class BandMaskerSettings(ArchitectureSettings):
    """The size of the band masker, a U-Net over bands of the spectrogram that a CPU can train."""

    network = "separator.models.band_masker.network:BandMasker"

    channels: tuple[Annotated[int, Field(ge=2)], ...] = Field(
        (16, 32, 48, 64), min_length=3, max_length=5
    )
    """Channels of each level. Each further level has half as many bands."""
    layers: int = Field(1, ge=1, le=16)
    """Pairs of BiLSTMs at the lowest level, one along frequency and one along time."""


class WrappedSettings(ArchitectureSettings):
    """The settings of a network that comes from another package."""

    segment_s: Seconds = Field(10.0, gt=0)
    """The longest chunk to separate at once. Keep it near the length of the training examples."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Keyword arguments of the package's class. Those left out have the paper's values."""


class HTDemucsSettings(WrappedSettings):
    """Hybrid Transformer Demucs: `HTDemucs` of the `demucs` package."""

    network = "separator.models.wrapped:HTDemucs"


class HybridDemucsSettings(WrappedSettings):
    """Hybrid Demucs: `HDemucs` of the `demucs` package."""

    network = "separator.models.wrapped:HybridDemucs"

    segment_s: Seconds = Field(40.0, gt=0)
    """The longest chunk to separate at once."""


class DemucsV3Settings(HybridDemucsSettings):
    """The waveform model of the `mdx` bags: `Demucs` of the `demucs` package."""

    network = "separator.models.wrapped:DemucsV3"


class SCNetSettings(WrappedSettings):
    """SCNet, the sparse compression network, from the `pymss-core` package."""

    network = "separator.models.wrapped:SCNet"

    channels: tuple[PositiveInt, ...] = Field((32, 64, 128), min_length=1, max_length=8)
    """Channels of each encoder block. SCNet-large has 64, 128 and 256."""
    segment_s: Seconds = Field(11.0, gt=0)
    """The longest chunk to separate at once. Keep it near the length of the training examples."""


class BSRoFormerSettings(WrappedSettings):
    """BS-RoFormer, the band-split transformer with rotary positions, from `pymss-core`."""

    network = "separator.models.wrapped:BSRoFormer"

    segment_s: Seconds = Field(8.0, gt=0)
    """The longest chunk to separate at once. Keep it near the length of the training examples."""


class MelRoFormerSettings(BSRoFormerSettings):
    """Mel-RoFormer: BS-RoFormer with overlapping bands on the mel scale."""

    network = "separator.models.wrapped:MelRoFormer"


class Mdx23cSettings(WrappedSettings):
    """MDX23C, the TFC-TDF U-Net, as a checkpoint's YAML gives it. `options` is its `model`."""

    network = "separator.models.wrapped:Mdx23c"

    n_fft: int = Field(ge=64, le=65_536, multiple_of=2)
    """Samples in a window of the spectrogram."""
    hop_length: int = Field(ge=1)
    """Samples between windows."""
    dim_f: int = Field(ge=1)
    """The lowest bins, which alone are separated."""
    segment_s: Seconds = Field(6.0, gt=0)
    """The longest chunk to separate at once."""


DistanceName = Literal["l1", "mse", "spectral_rmse", "relative_norm"]
CHECKPOINT_ARCHITECTURES: dict[str, type[ArchitectureSettings]] = {
    "demucs_v3": DemucsV3Settings,
    "mdx23c": Mdx23cSettings,
}
"""Those that come only with others' checkpoints. Their settings are kept in `custom`."""


def is_class_name(name: str) -> bool:
    """Say whether `name` has the form `package.module:Class`."""
    return bool(re.fullmatch(r"(?!\d)\w+(\.\w+)*:(?!\d)\w+", name))


class ModelSettings(SettingsGroup):
    """All that is needed to build a separator, besides its list of sources."""

    model: str = "demucs"
    """The architecture: the name of one of the sections below, or `package.module:Class`."""
    normalize: bool | Literal["standardize"] = False
    """Scale each input to a deviation of 1. `standardize` goes by its mono mix, and centres it."""
    consistent: bool = False
    """Share what the estimates miss of the mixture equally among them, so that they sum to it."""
    downsample: int = Field(1, ge=1, le=8)
    """Run the network at 44.1 kHz over this. Only `consistent` or `remainder` keeps the treble."""
    remainder: str = ""
    """A source that is not predicted but taken as the mixture minus the others; empty for none."""
    demucs: DemucsSettings = DemucsSettings()
    demucs_v2: DemucsV2Settings = DemucsV2Settings()
    conv_tasnet: ConvTasNetSettings = ConvTasNetSettings()
    wave_u_net: WaveUNetSettings = WaveUNetSettings()
    wavenet: WaveNetSettings = WaveNetSettings()
    hybrid_demucs: HybridDemucsSettings = HybridDemucsSettings()
    htdemucs: HTDemucsSettings = HTDemucsSettings()
    band_masker: BandMaskerSettings = BandMaskerSettings()
    scnet: SCNetSettings = SCNetSettings()
    bs_roformer: BSRoFormerSettings = BSRoFormerSettings()
    mel_roformer: MelRoFormerSettings = MelRoFormerSettings()
    custom: dict[str, JsonValue] = Field(default_factory=dict)
    """Keyword arguments for a class of your own."""

    @field_validator("model")
    @classmethod
    def _known(cls, name: str) -> str:
        """Refuse a model that is neither an architecture's name nor a class's."""
        if name in ARCHITECTURES or name in CHECKPOINT_ARCHITECTURES or is_class_name(name):
            return name
        raise ValueError(
            f"there is no model {name!r}.{did_you_mean(name, ARCHITECTURES)} "
            f"Choose from {', '.join(ARCHITECTURES)}, or name a class as package.module:Class"
        )

    @property
    def is_custom(self) -> bool:
        """Whether the model is a class of the user's own."""
        return is_class_name(self.model)

    @staticmethod
    def section_of(model: str) -> str:
        """Name the field that holds the settings of `model`."""
        return model if model in ARCHITECTURES else "custom"

    def architecture(self) -> dict[str, Any]:
        """Give only the settings that shape this model, as JSON that `ModelSettings` reads."""
        section = self.section_of(self.model)
        fields = {"model", "normalize", "consistent", "downsample", "remainder", section}
        return self.model_dump(mode="json", include=fields)


class LossSettings(SettingsGroup):
    """The terms of the supervised loss."""

    distance: DistanceName = "l1"
    """How an estimate is compared with its target. `spectral_rmse` is SCNet's loss."""
    stft_weight: float = Field(0.0, ge=0)
    """The weight of the L1 distance of spectrograms at five resolutions, added to `distance`."""
    ignore: tuple[str, ...] = ()
    """Sources with no term of their own. Meant for the model's `remainder`."""
    mixture_weight: float = Field(0.0, ge=0)
    """The weight of the distance from the estimates' sum to the mixture; a source's term has 1."""
    dissimilarity_weight: float = Field(0.0, ge=0, lt=1)
    """γ: the reward for each estimate's distance from the other sources."""


ARCHITECTURES: tuple[str, ...] = tuple(
    name
    for name, field in ModelSettings.model_fields.items()
    if isinstance(field.default, ArchitectureSettings)
)
