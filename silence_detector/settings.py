"""Settings of the detector, its calibration and extraction. The defaults are the paper's."""

from typing import Annotated, Literal

from pydantic import Field

from datasets_catalog.section import Section
from training.settings import LoopSettings

Probability = Annotated[float, Field(ge=0, le=1)]


class AugmentationSettings(Section):
    """Changes to the sources of the detector's training examples. The paper makes none."""

    swap_probability: Probability = 0.0
    """The chance that a source is replaced by the same source from another song."""
    layer_probability: Probability = 0.0
    """The chance that a second take of a source, from another song, is added to it."""
    mute_probability: Probability = 0.0
    """The chance that a source is muted."""
    gate_probability: Probability = 0.0
    """The chance that a source enters or leaves during the example."""
    gain_db: float = Field(0.0, ge=0, le=40)
    """Each source's gain is drawn from within this many dB of its own."""
    equalizer_db: float = Field(0.0, ge=0, le=40)
    """Each source gets a random smooth equaliser, within this many dB of flat."""
    speed_semitones: float = Field(0.0, ge=0, le=12)
    """Each source's pitch and tempo change together, by up to this many semitones."""
    reverb_probability: Probability = 0.0
    """The chance that a source is played in a random room."""
    synth_probability: Probability = 0.0
    """The chance that a random synthetic instrument or singer replaces a take; never the drums."""


class NetworkSettings(Section):
    """What a detector's file must say for the network to be built again."""

    network: Literal["paper", "compact", "masking"] = "paper"
    """The paper's, on scattering features, or a small one on a mel spectrogram; see the method."""
    width: int = Field(128, ge=2, le=1024)
    """Channels of the first convolution; every later layer grows with it."""
    smoothing_s: float = Field(0.0, ge=0, le=4)
    """Average the network's logits over this many seconds."""


class DetectorSettings(NetworkSettings, LoopSettings):
    """The silence detector and its training."""

    silence_db: float = Field(-13.0, lt=0)
    """A source is labelled silent below this relative volume."""
    softness_db: float = Field(0.0, ge=0)
    """Make the label a sigmoid of the relative volume, of this width; 0 is the paper's step."""
    mask_weight: float = Field(4.0, ge=0)
    """For the `masking` network, the weight of its masks' loss beside that of the labels."""
    augment: AugmentationSettings = AugmentationSettings()


class CalibrationSettings(Section):
    """How each source's threshold is chosen."""

    precision: float = Field(0.95, gt=0, le=1)
    """The share of accepted windows in which the source must really be silent."""
    silence_db: float = Field(-20.0, lt=0)
    """At or below this relative volume a source counts as really silent."""
    count: Literal["windows", "runs"] = "windows"
    """Count every window above the threshold, or only those in runs long enough to be mined."""
    rule: Literal["paper", "safe"] = "paper"
    """`safe` also wants the precision with any one song left out, and the three minimums below."""
    min_songs: int = Field(2, ge=1)
    """Under the safe rule, songs that must each give 2 s of accepted silence."""
    min_seconds: float = Field(20.0, ge=0)
    """Under the safe rule, the least accepted silence in all."""
    min_threshold: Probability = 0.5
    """Under the safe rule, the lowest threshold, however well a lower one did on these songs."""
    add_validation_songs: bool = False
    """Calibrate on the validation songs as well as on the stem set or the weak labels."""


class ExtractionSettings(Section):
    """What is mined from the collections."""

    sources: tuple[str, ...] = ()
    """The sources to mine; empty for all but `other` and `accompaniment`."""
    thresholds: dict[str, Probability] = Field(default_factory=dict)
    """Thresholds by source that replace the calibrated ones, with no promise of precision."""
    excerpt_s: float = Field(5.0, ge=0.5, le=600)
    """The length of an excerpt, and so of the shortest run that is kept."""
    stride_s: float = Field(0.5, ge=0.05)
    """Seconds between the starts of a run's excerpts."""
    skip_test_songs: bool = True
    """Recognise test and validation songs by their sound, and do not mine them."""
    max_track_s: float = Field(6 * 3600.0, gt=0)
    """A longer file is refused."""
    timeout_s: float = Field(120.0, gt=0)
    """A file fails when its worker has made no progress for this long."""
    max_file_s: float = Field(4 * 3600.0, gt=0)
    """A file fails when it has taken this long in all."""
    batch_files: int = Field(32, ge=1)
    """The most files in one task."""
