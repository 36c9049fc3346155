"""Pure upgrades of what earlier releases stored, for readers that may not write.

A model file is never rewritten, since its digest is its identity, and it can arrive without a
workspace. Each function leaves today's format as it is. `flows.migrations` upgrades a workspace.
"""

from functools import reduce
from typing import Any

from datasets_catalog.base.settings_group import Tree, merged, value_at, without

REMOVED: dict[str, Any] = {
    "calibration.add_validation_songs": False,
    "calibration.borrowed_detector": None,
    "calibration.count": lambda group: "runs" if group.get("rule") == "safe" else "windows",
    "calibration.min_seconds": 20.0,
    "compute.loader_threads": None,
    "calibration.muted_stems": None,
    "detector.average_debiased": None,
    "detector.decay_every_epochs": 0,
    "detector.decay_factor": 5.0,
    "detector.keep": "last",
    "detector.mask_weight": None,
    "detector.micro_batch_size": None,
    "detector.muon_rate": 0.0,
    "detector.stride_s": 0.5,
    "extraction.batch_files": None,
    "extraction.max_file_s": None,
    "extraction.skip_test_songs": True,
    "miner.disputed_level_db": {},
    "miner.highest_level_db": lambda group: -30 if group.get("highest_level_db") == -30 else "auto",
    "separator.augment.audible_source": "vocals",
    "separator.augment.flip_sign": True,
    "separator.augment.mono_probability": lambda group: 0.1 if group.get("width_db") else 0.0,
    "separator.average_debiased": None,
    "separator.bs_roformer.recompute": None,
    "separator.conv_tasnet.segment_s": 8.0,
    "separator.decay_factor": 5.0,
    "separator.mel_roformer.recompute": None,
    "separator.micro_batch_by_model": None,
    "separator.muon_rate": None,
    "separator.remix.gain_db": 0.0,
    "separator.remix.teacher": "none",
    "separator.spectral": None,
    "separator.student.confidence_exponent": 1.0,
    "separator.student.drop_share": 0.0,
    "separator.student.intact_probability": 0.1,
    "separator.student.min_confidence": 0.0,
    "separator.student.pitch_semitones": None,
    "separator.student.rest_probability": 0.25,
    "separator.student.source_probability": 0.9,
    "separator.wavenet.target_field": None,
}
"""Each setting that is gone, with the value that today's code acts on, or a function of its group
that gives that value. None marks one that is translated below, or that no warning is given for."""

_DETECTOR_AUGMENT = {
    "swap_probability": 0.6,
    "layer_probability": 0.2,
    "mute_probability": 0.3,
    "gate_probability": 0.15,
    "gain_db": 10.0,
    "equalizer_db": 10.0,
    "speed_semitones": 6.0,
}
"""The table that `detector.augment = true` stands for."""
_ROFORMER = {
    "dim": (384, "dim"),
    "depth": (6, "depth"),
    "heads": (8, "heads"),
    "dim_head": (48, "dim_head"),
    "dropout": (0.1, "attn_dropout", "ff_dropout"),
    "n_fft": (2048, "stft_n_fft"),
    "hop": (441, "stft_hop_length"),
}
_BAND_BINS = [2] * 24 + [4] * 12 + [12] * 8 + [24] * 8 + [48] * 8 + [128, 129]
_MOVED_TO_OPTIONS: dict[str, dict[str, Any]] = {
    "demucs_v3": {"channels": (64, "channels")},
    "hybrid_demucs": {"channels": (48, "channels")},
    "htdemucs": {"channels": (48, "channels")},
    "scnet": {"layers": (6, "num_dplayer"), "n_fft": (4096, "nfft"), "hop": (1024, "hop_size")},
    "bs_roformer": _ROFORMER | {"band_bins": (_BAND_BINS, "freqs_per_bands")},
    "mel_roformer": _ROFORMER | {"bands": (60, "num_bands")},
}
"""For each architecture and old key: its default, and its names in the table `options`."""


def lost_values(tree: Tree) -> set[str]:
    """Describe each value in old settings that today's code cannot act on, as `key = value`."""
    lost = set()
    for key, fixed in REMOVED.items():
        *above, name = key.split(".")
        group = value_at(tree, above) or {}
        today = fixed(group) if callable(fixed) else fixed
        if today is not None and group.get(name, today) != today:
            lost.add(f"{key} = {group[name]!r}")
    if isinstance(augment := value_at(tree, ("detector", "augment")), dict):
        for name in augment | _DETECTOR_AUGMENT if any(augment.values()) else ():
            if (value := augment.get(name, 0.0)) != _DETECTOR_AUGMENT.get(name, 0.0):
                lost.add(f"detector.augment.{name} = {value}")
    data = tree.get("data", {})
    has_own_songs = data.get("detector") and (data.get("stems") or data.get("weak_labels"))
    if has_own_songs and not value_at(tree, ("calibration", "borrowed_detector")):
        lost.add("calibration.borrowed_detector = False")
    return lost


def workspace_settings(tree: Tree) -> Tree:
    """Rename or drop the old keys in every group of settings but those of a separator."""
    if isinstance(augment := value_at(tree, ("detector", "augment")), dict):
        tree = merged(tree, {"detector": {"augment": any(augment.values())}})
    paths = (key.split(".") for key in REMOVED if not key.startswith("separator."))
    return reduce(without, paths, tree)


def separator_settings(run: Tree, starts_from_masker: bool = False) -> Tree:
    """Rename or drop the old keys in one run's `separator` table, which may leave defaults out."""
    is_masker = run.get("model") == "band_masker" and run.get("downsample", 1) == 1
    if value_at(run, ("spectral", "enabled")) and (
        is_masker or starts_from_masker or run.get("init")
    ):
        run = _on_the_shared_data_path(run)
    if run.get("muon_rate"):
        run = run | {"muon_factor": run["muon_rate"] / run.get("learning_rate", 5e-4)}
    for model, moves in _MOVED_TO_OPTIONS.items():
        section = "custom" if model == run.get("model") == "demucs_v3" else model
        for key, (default, *names) in moves.items():
            if (value := value_at(run, (section, key))) not in (None, default):
                options = dict.fromkeys(names, value) | run[section].get("options", {})
                run = merged(run, {section: {"options": options}})
            run = without(run, (section, key))
    paths = (key.split(".")[1:] for key in REMOVED if key.startswith("separator."))
    return reduce(without, paths, run)


def _on_the_shared_data_path(run: Tree) -> Tree:
    """Express the band masker's own augmentations and loss, of format 3, in the shared keys."""
    own = {"pitch_semitones": 5.0, "tempo": 0.15, "equalizer_db": 3.5, "width_db": 6.0}
    own = {key: run["spectral"].get(key, default) for key, default in own.items()}
    augment = {key: value for key, value in own.items() if value} | {"coherent": True}
    augment["pseudo_pitch_semitones"] = run.get("student", {}).get("pitch_semitones", 9.0)
    if run.get("remix") != {"probability": 0}:  # as a control has it, with all else reset
        run = merged(run, {"remix": {"distance": value_at(run, ("loss", "distance")) or "l1"}})
    return merged(run, {"augment": augment}) | {"loss": {"distance": "relative_norm"}}


def model_description(description: Tree) -> Tree:
    """Upgrade the description in a model file, with those of a combination's members."""
    result = dict(description)
    if isinstance(result.get("settings"), dict):
        result["settings"] = separator_settings(result["settings"])
    if isinstance(members := result.get("members"), list):
        result["members"] = [model_description(m) if isinstance(m, dict) else m for m in members]
    return result


def run_record(record: Tree) -> Tree:
    """Upgrade the content of a `run.json`."""
    return record | {"settings": separator_settings(record["settings"])}


def run_of_model(name: str, description: Tree) -> Tree:
    """Return what `run.json` would hold for a model from before that file, from its description."""
    provenance = description.get("provenance") or {}
    settings = separator_settings(provenance.get("settings", {}))
    _, is_own, run = settings.get("init", "").rpartition("/separators/")
    data = "excerpts" if provenance.get("snapshot") else "labelled songs"
    first, is_repeat, _ = name.partition("@")
    return {
        "name": name,
        "data": "pseudo-stems" if "pseudo_labelled_tracks" in provenance else data,
        "repeats": first if is_repeat else None,
        "control": None,
        "settings": settings | ({"init": f"separators/{run}"} if is_own else {}),
    }
