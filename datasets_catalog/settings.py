"""The settings that say where the music is."""

import re
from contextlib import suppress

from pydantic import Field, field_validator

from datasets_catalog.base.settings_group import SettingsGroup


class DataSettings(SettingsGroup):
    """The inputs. Their folders are never written to."""

    sources: tuple[str, ...] = ("drums", "bass", "other", "vocals")
    """What to separate. `other` or `accompaniment` takes every instrument that is not listed."""
    musdb: str = ""
    """The labelled set: a folder with `train/` and `test/`, laid out as MUSDB18 or MUSDB18-HQ."""
    validation_songs: tuple[str, ...] = ()
    """Songs of `train/` to validate on; empty for musdb's own split, or a stable choice by name."""
    test_songs: str = ""
    """More songs to score on: a folder of stems for each, which may have fewer sources."""
    stems: str = ""
    """The stem set, for calibration: a folder of raw instrument files for each song."""
    stem_overrides: str = ""
    """A CSV that settles the source of raw files; empty for the one in the stem set, if any."""
    weak_labels: str = ""
    """Weak labels, for calibration: a CSV, an Audacity label file, or a folder of them."""
    unlabeled: dict[str, str] = Field(default_factory=dict)
    """The collections to mine: each one's folder, by its name. An empty folder name drops one."""
    exclude: tuple[str, ...] = ()
    """Globs of the files and folders to leave out of every collection, such as `*/Podcasts`."""
    zip_code_page: str = ""
    """The code page of the names in a zip, such as `cp932`; empty for UTF-8."""
    snapshot: str = ""
    """A snapshot to train on, in place of this workspace's catalog; empty for none."""
    detector: str = ""
    """Another workspace's `detector` folder, to extract with; empty for this workspace's own."""

    @field_validator("sources")
    @classmethod
    def _distinct_names(cls, sources: tuple[str, ...]) -> tuple[str, ...]:
        """Put the sources in lower case, and refuse those that cannot name a file or a column."""
        sources = tuple(name.lower() for name in sources)
        if len(sources) < 2 or len(set(sources)) < len(sources):
            raise ValueError("it needs two or more distinct names")
        for name in sources:
            if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name == "mixture":
                raise ValueError(f"{name!r} cannot be a source: use letters, digits and _")
        return sources

    @field_validator("zip_code_page")
    @classmethod
    def _known_code_page(cls, name: str) -> str:
        """Refuse a code page that Python lacks, or that does not hold ASCII."""
        with suppress(LookupError, UnicodeError):
            if b"name".decode(name or "ascii") == "name":
                return name
        raise ValueError("give a code page, such as cp932, gbk, cp949 or cp866")
