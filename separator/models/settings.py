"""Which separator to build, and its loss. An architecture is listed here by one field."""

import re
from typing import Any, Literal

from pydantic import Field, JsonValue, field_validator

from datasets_catalog.base.errors import did_you_mean
from datasets_catalog.base.settings_group import SettingsGroup
from separator.models.architectures import (
    ArchitectureSettings,
    BandMaskerSettings,
    BSRoFormerSettings,
    ConvTasNetSettings,
    DemucsSettings,
    DemucsV2Settings,
    DemucsV3Settings,
    HTDemucsSettings,
    HybridDemucsSettings,
    Mdx23cSettings,
    MelRoFormerSettings,
    SCNetSettings,
    WaveNetSettings,
    WaveUNetSettings,
)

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
