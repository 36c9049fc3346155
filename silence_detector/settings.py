"""Settings of the detector and its training. The defaults are the paper's."""

from typing import Literal

from pydantic import Field

from datasets_catalog.base.settings_group import SettingsGroup
from tacet_training.settings import LoopSettings, TrainingSettings

WHISPER_BASE = "whisper-base"


class NetworkSettings(SettingsGroup):
    """What a detector's file must say for the network to be built again."""

    network: Literal["paper", "compact", "masking"] = "paper"
    """The paper's, on scattering features, or a small mel one; `masking` also learns masks."""
    width: int = Field(128, ge=2, le=1024)
    """Channels of the first convolution; every later layer grows with it."""
    smoothing_s: float = Field(0.0, ge=0, le=4)
    """Average the network's logits over this many seconds."""


class DetectorSettings(NetworkSettings, TrainingSettings):
    """The silence detector and its training."""

    encoder: str = ""
    """Add a head on pretrained features: `whisper-base`, a folder with a Whisper model, or none."""
    silence_db: float = Field(-13.0, lt=0)
    """A source is labelled silent below this relative volume."""
    softness_db: float = Field(0.0, ge=0)
    """Make the label a sigmoid of the relative volume, of this width; 0 is the paper's step."""
    augment: bool = False
    """Mute, gate, swap and layer sources across songs, and change their gain, tone and speed."""

    @property
    def loop(self) -> LoopSettings:
        """These settings as the training loop takes them."""
        return LoopSettings(**self.model_dump(include=set(TrainingSettings.model_fields)))
