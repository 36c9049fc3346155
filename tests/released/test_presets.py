import hashlib
from pathlib import Path

import pytest
from tacet_demucs.flows.config import presets
from tacet_demucs.flows.config.settings import Settings
from tacet_demucs.flows.config.trees import flattened

RELEASED = {1: "e6ce2e468731499e", 2: "083c025c1520c46f", 3: "e361bf33bff26eae"}


@pytest.mark.parametrize("revision", RELEASED)
def test_a_released_revisions_file_never_changes(revision):
    content = Path(presets.__file__).with_name(f"revision-{revision}.toml").read_text("utf-8")
    assert hashlib.sha256(content.encode()).hexdigest()[:16] == RELEASED[revision]


def test_every_default_is_frozen_and_has_not_changed():
    """A new setting's default goes under `defaults` in the latest revision's file."""
    now = Settings().model_dump(mode="json", exclude={"preset", "preset_revision"})
    assert flattened(now) == flattened(presets.frozen_defaults())
