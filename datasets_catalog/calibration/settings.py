"""Settings of calibration. The defaults are the paper's."""

from typing import Literal

from pydantic import Field

from datasets_catalog.base.settings_group import Probability, SettingsGroup


class CalibrationSettings(SettingsGroup):
    """How each source's threshold is chosen."""

    precision: float = Field(0.95, gt=0, le=1)
    """The share of accepted windows in which the source must really be silent."""
    silence_db: float = Field(-20.0, lt=0)
    """At or below this relative volume a source counts as really silent."""
    rule: Literal["paper", "safe"] = "paper"
    """`safe` counts only silent runs, and wants the precision with any one song left out."""
    min_songs: int = Field(2, ge=1)
    """Under the safe rule, songs that must each give 2 s of accepted silence."""
    min_threshold: Probability | Literal["auto"] = 0.5
    """Under the safe rule, a detector's lowest threshold; `auto` is higher for fewer songs."""
