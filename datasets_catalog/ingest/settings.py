"""Settings of extraction and labelling. Extraction's defaults are the paper's."""

from typing import Literal

from pydantic import Field

from datasets_catalog.base.settings_group import Probability, SettingsGroup


class ExtractionSettings(SettingsGroup):
    """What is mined from the collections."""

    sources: tuple[str, ...] = ()
    """The sources to mine; empty for all but `other` and `accompaniment`."""
    thresholds: dict[str, Probability] = Field(default_factory=dict)
    """Thresholds by source that replace the calibrated ones, with no promise of precision."""
    excerpt_s: float = Field(5.0, ge=0.5, le=600)
    """The length of an excerpt, and so of the shortest run that is kept."""
    stride_s: float = Field(0.5, ge=0.05)
    """Seconds between the starts of a run's excerpts."""
    max_track_s: float = Field(6 * 3600.0, gt=0)
    """A longer file is refused."""
    timeout_s: float = Field(120.0, gt=0)
    """A file fails when its worker has made no progress for this long."""


class LabellingSettings(SettingsGroup):
    """How a teacher's estimates are stored."""

    segment_s: float = Field(12.0, ge=1, le=120)
    """A track is divided into equal segments of at least this length, each with a confidence."""
    format: Literal["ogg", "flac"] = "ogg"
    """Of the stored pseudo-stems. FLAC adds no coding noise, and takes four times the disk."""
    second_view: float = Field(1.0, ge=0.05, le=1)
    """The share of each segment that is heard again, for its confidence; 1 averages the two."""
    max_disk_gb: float = Field(0.0, ge=0)
    """Label only the tracks that fit in this; 0 is as many as the disk has room for."""
