"""Settings of the separator's training and evaluation. The defaults are the paper's."""

from typing import Annotated, Literal, Self

from pydantic import Field

from datasets_catalog.base.settings_group import SettingsGroup
from separator.models.settings import DistanceName, LossSettings, ModelSettings
from tacet_training.settings import LoopSettings


class AugmentationSettings(SettingsGroup):
    """Changes to the sources of each example, whose signs are always flipped at random too."""

    shuffle: bool = True
    """Shuffle each source across the batch."""
    shift_s: float = Field(0.5, ge=0)
    """Start each source up to this many seconds later."""
    swap_channels: bool = True
    """Swap a source's channels half of the time."""
    gain_db: float = Field(0.0, ge=0, le=40)
    """Each source's gain is drawn from within this many dB of its own."""
    audible_probability: float = Field(0.0, ge=0, le=1)
    """The chance that an example is drawn only from where the vocals are heard."""
    independent_probability: float = Field(0.0, ge=0, le=1)
    """The chance that each source of an example comes from any song in which it is heard."""
    mute_probability: float = Field(0.0, ge=0, lt=1)
    """The chance that a source is left out of an example."""
    coherent: bool = False
    """Flip a source's channels together, and shift alike the sources that were played together."""
    pitch_semitones: float = Field(0.0, ge=0, le=12)
    """Each source is played faster or slower, by up to this change of pitch."""
    pseudo_pitch_semitones: Annotated[float, Field(ge=0, le=12)] | Literal["same"] = "same"
    """`pitch_semitones` for a teacher's stems. A wider range gives a collection more voices."""
    tempo: float = Field(0.0, ge=0, le=1)
    """Its tempo also changes by a factor of up to one plus this, at the same pitch."""
    pitch_probability: float = Field(1.0, ge=0, le=1)
    """The chance that a source's pitch and tempo change at all."""
    equalizer_db: float = Field(0.0, ge=0, le=20)
    """The standard deviation of a random smooth equaliser on each source."""
    width_db: float = Field(0.0, ge=0, le=40)
    """Each source's side changes by up to this; half are panned, and a few made mono. 0 is off."""

    @property
    def taught_semitones(self) -> float:
        """The widest change of pitch for a teacher's stems."""
        own = self.pseudo_pitch_semitones
        return self.pitch_semitones if own == "same" else own


class StudentSettings(SettingsGroup):
    """Which of a teacher's estimates a student learns from."""

    segments: str = ""
    """A Parquet file of the segments to learn from; empty for all."""


FULL_STRENGTH = {
    "rate_factor": 1.0,
    "own_optimizer": False,
    "rest_weight": 1.0,
    "distance": "same",
    "augment": True,
}
"""The values that put a remix step on the same terms as a supervised batch."""


class RemixSettings(SettingsGroup):
    """The training step on mined excerpts."""

    probability: Annotated[float, Field(ge=0, le=1)] | Literal["auto"] = 0.25
    """The chance of a remix step after each supervised batch; 0 trains without it. With `auto` it
    replaces half of those batches while its source leaks, and is made as they are."""
    rate_factor: float = Field(0.1, gt=0)
    """Its learning rate, as a share of the main one."""
    own_optimizer: bool = True
    """Give it a second Adam; false shares the main one's moments."""
    rest_weight: float = Field(1e-6, ge=0)
    """λ: the weight of the distance between the other estimates' sum and the excerpt."""
    distance: DistanceName | Literal["same"] = "same"
    """How its loss compares two waveforms; `same` is as the supervised loss does."""
    excerpt_s: float = Field(5.0, ge=0.25)
    """Seconds of each excerpt that are used, from a random place in it."""
    augment: bool = False
    """Change the excerpt and the source as `separator.augment` changes a source."""
    track_cap_s: float = Field(0.0, ge=0)
    """A track is drawn as if it had at most this much silence of a source; 0 is no cap."""
    collections: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """If not empty, draw only from these collections, each in proportion to its number."""
    excerpts: str = ""
    """A Parquet file of catalog rows to draw from; empty for the whole catalog."""

    @property
    def in_force(self) -> Self:
        """These settings as training uses them, which under `auto` is with `FULL_STRENGTH`."""
        return self.model_copy(update=FULL_STRENGTH) if self.probability == "auto" else self

    @property
    def has_second_adam(self) -> bool:
        """Whether a run with these settings keeps an optimiser for the remix step alone."""
        return bool(self.probability) and self.in_force.own_optimizer


class SeparatorSettings(LoopSettings, ModelSettings):
    """The separator and its training."""

    epochs: int = Field(400, ge=1)
    """Passes over all the extracts of the training songs."""
    batch_size: int = Field(128, ge=1)
    """Examples per optimiser step, over all devices together."""
    decay_every_epochs: int = Field(160, ge=0)
    """Under the `step` schedule, divide the rate by 5 after so many epochs; 0 never does."""
    init: str = ""
    """A model to fine-tune, with its own architecture: anything that `separate --model` takes."""
    init_config: str = ""
    """The YAML of `init`, if that is a checkpoint of Music-Source-Separation-Training."""
    trust_class: str = ""
    """The one `package.module:Class`, besides `model`, that may be imported for `init`."""
    add_stem_set: bool = False
    """Train on the stem set too: the paper's "+ 100 labelled"."""
    loss: LossSettings = LossSettings()
    augment: AugmentationSettings = AugmentationSettings()
    remix: RemixSettings = RemixSettings()
    student: StudentSettings = StudentSettings()

    @property
    def trusted_class(self) -> str:
        """The one class that may be imported to open this run's models; empty for none."""
        return self.trust_class or (self.model if self.is_custom else "")


class EvaluationSettings(SettingsGroup):
    """Scores on the test songs."""

    metrics: Literal["sdr", "all"] = "sdr"
    """SDR alone, or ISR, SIR and SAR too."""
    engine: Literal["torch", "museval"] = "torch"
    """What computes BSSEval v4; museval needs its extra and ffmpeg, and is far slower."""
    shifts: int = Field(0, ge=0, le=100)
    """Average over this many shifts of the input in time; 0 separates once."""
