"""Which separators mine and teach."""

from typing import Annotated

from pydantic import Field

from datasets_catalog.base.settings_group import SettingsGroup
from datasets_catalog.ingest.settings import LabellingSettings

SELF = "self"
DETECTOR, SEPARATOR, BOTH = "detector", "separator", "both"
"""The kinds of miner that are built in."""

_Level = Annotated[float, Field(ge=-80, le=-5)]


class ModelChoice(SettingsGroup):
    """A MODEL that the user names, with what is needed to open it."""

    model: str = ""
    config: str = ""
    """The YAML of `model`, if that is a checkpoint of Music-Source-Separation-Training."""
    trust_class: str = ""
    """The one `package.module:Class` that `model` may import."""


class MinerSettings(ModelChoice):
    """What finds the silence."""

    kind: str = "detector"
    """`detector`, `separator` (the run `baseline`), `both`, or the name of a registered miner."""
    model: str = ""
    """Any MODEL to mine with, or `detector` or `separator`, whatever `kind` is; empty for none."""
    also: tuple[str, ...] = ()
    """More miners, named as in `model`. A stretch is mined only where all the miners accept it."""
    level_db: _Level = -30.0
    """A separator's estimate is silent this far under the mixture, unless calibration asks more."""

    @property
    def models(self) -> list[str]:
        """The separators that are named as miners, without the two built-in kinds."""
        return [name for name in (self.model, *self.also) if name not in ("", DETECTOR, SEPARATOR)]


class TeacherSettings(LabellingSettings, ModelChoice):
    """What labels the collections, and how a student starts."""

    model: str = ""
    """Any MODEL, or `self` for the workspace's best separator so far; empty for no teacher."""
    student_hours: float = Field(10.0, ge=0)
    """The most music that a student learns from, in hours; 0 is all that is labelled."""
    fine_tune_share: float = Field(0.0, ge=0, le=100)
    """The student and its control go on from `baseline`, for this share of its steps; 0 is anew."""
    generations: int = Field(3, ge=1, le=20)
    """With `self`, the most students to train in turn."""
