"""The presets, and workspaces that name an earlier revision of one, give the released values."""

import pytest
import tomli_w
from tacet_demucs.flows.config.choices import preset_settings
from tacet_demucs.flows.config.project import Project
from tacet_demucs.flows.config.settings import PRESETS, Settings

from datasets_catalog.base.settings_group import merged, without
from datasets_catalog.migrations import separator_settings, workspace_settings
from tacet_demucs import configure
from tests.released.archives import VERSION_1, VERSION_2, VERSION_3, VERSION_4

DEFAULTS, RELEASED = VERSION_4.expected["defaults"], VERSION_4.expected["presets"]
"""`RELEASED` has what differs from `DEFAULTS`, by "PRESET REVISION MODEL"."""
ONE_MINER = {
    "detector": {"network": "masking", "encoder": "whisper-base", "muon_factor": 3.3},
    "miner": {"kind": "detector"},
    "calibration": {"min_threshold": "auto"},
}


def in_todays_keys(changes):
    tree = workspace_settings(without(merged(DEFAULTS, changes), ["preset_revision"]))
    # The micro-batch is found from the device's memory, and cannot change the weights.
    tree["separator"] = separator_settings(tree["separator"]) | {"micro_batch_size": 0}
    return Settings.model_validate(tree)


def test_no_default_has_changed():
    """Stage records leave defaults out, so a changed one would go unnoticed."""
    assert in_todays_keys({}) == Settings()


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_has_the_values_of_the_last_revision(preset):
    for name, changes in RELEASED.items():
        if name.startswith(f"{preset} 4 "):
            model = name.split(" ")[2]
            if preset == "gpu" and model in ("", "scnet"):  # SCNet's authors standardise the input
                changes = merged(changes, {"separator": {"normalize": "standardize"}})
            if preset in ("cpu", "gpu"):
                changes = merged(changes, ONE_MINER)
                remix = {"probability": "auto"}
                if preset == "cpu":
                    changes = merged(changes, {"detector": {"steps": 2000}})
                if preset == "cpu" and model in ("", "band_masker"):
                    remix["excerpt_s"] = 2.2
                changes = merged(changes, {"separator": {"remix": remix}})
            assert preset_settings(preset, model) == in_todays_keys(changes), name


@pytest.mark.parametrize("preset", PRESETS)
def test_a_workspace_of_any_revision_keeps_its_values(tmp_path, preset):
    for name, changes in RELEASED.items():
        _, revision, model = name.split(" ")
        if name.startswith(f"{preset} ") and model in ("", "demucs", "scnet", "bs_roformer"):
            stored = {"format_version": 4, "preset": preset, "preset_revision": int(revision)}
            stored |= {"separator": {"model": model}} if model else {}
            (tmp_path / "tacet.toml").write_text(tomli_w.dumps(stored))
            assert Project.open(tmp_path).settings == in_todays_keys(changes), name
            configure(tmp_path)
            assert Project.open(tmp_path).settings == in_todays_keys(changes), name


@pytest.mark.parametrize("preset", ["paper", "gpu", "cpu", "demo"])
def test_a_workspace_that_stored_every_value_keeps_them(tmp_path, preset):
    for version, presets in enumerate(
        [
            VERSION_1.expected["presets"],
            VERSION_2.expected["presets"]["2"],
            VERSION_3.expected["presets"],
        ],
        1,
    ):
        stored = {"format_version": version} | presets[preset]
        (tmp_path / "tacet.toml").write_text(tomli_w.dumps(stored))
        assert configure(tmp_path) == in_todays_keys(RELEASED[f"{preset} {version} "]), version


@pytest.mark.parametrize("archive", [VERSION_3, VERSION_4], ids=str)
def test_an_earlier_presets_miners_do_not_carry_over_to_another_preset(tmp_path, archive):
    if archive is VERSION_4:
        stored = {"format_version": 4, "preset": "cpu", "preset_revision": 4}
    else:
        stored = {"format_version": 3} | archive.expected["presets"]["cpu"]
    (tmp_path / "tacet.toml").write_text(tomli_w.dumps(stored))
    before = configure(tmp_path)
    assert before.miner.kind != preset_settings("cpu").miner.kind and not before.detector.encoder
    after, paper = configure(tmp_path, preset="paper"), preset_settings("paper")
    assert (after.miner, after.calibration) == (paper.miner, paper.calibration)
    assert configure(tmp_path, preset="gpu").detector.encoder
    assert configure(tmp_path, preset="cpu") == before


def test_an_earlier_recipe_holds_for_its_model_alone_and_in_a_copy_of_the_settings(tmp_path):
    stored = {"format_version": 4, "preset": "gpu", "preset_revision": 4}
    (tmp_path / "tacet.toml").write_text(tomli_w.dumps(stored))
    settings = configure(tmp_path, name="a", overrides={"separator.model": "demucs"})
    assert settings.separator.normalize is False
    assert settings.named["a"] == preset_settings("gpu", "demucs").separator
    assert configure(tmp_path / "copy", config=tmp_path / "tacet.toml") == settings
