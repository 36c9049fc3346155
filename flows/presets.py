"""The presets, as departures from the defaults, which are the paper's."""

from flows.settings import LATEST_REVISION, Tree, merged
from separator.models.settings import SMALL

_PAPER: Tree = {
    # Accumulating gradients changes no result; it lets the batch of 128 fit on one card.
    "separator": {"micro_batch_size": 16},
    "compute": {"loader_threads": 4},
}

_CPU: Tree = {
    "detector": {
        "network": "compact",
        "width": 16,
        "steps": 2500,
        "batch_size": 16,
        "extract_s": 3.072,
        "length_exponent": 0.3,
        "learning_rate": 3e-3,
        "schedule": "cosine",
        "average_decay": 0.99,
        "validations": 4,
        "silence_db": -20.0,
        "softness_db": 3.0,
        "smoothing_s": 1.0,
        "augment": {
            "swap_probability": 0.6,
            "layer_probability": 0.2,
            "mute_probability": 0.3,
            "gate_probability": 0.15,
            "gain_db": 10.0,
            "equalizer_db": 10.0,
            "speed_semitones": 6.0,
        },
    },
    "calibration": {"rule": "safe", "count": "runs", "min_threshold": 0.95},
    "separator": {
        **SMALL,
        "normalize": True,
        "consistent": True,
        "downsample": 4,
        "loss": {"distance": "mse"},
        "augment": {"audible_probability": 0.8},
        "steps": 3000,
        "batch_size": 4,
        "extract_s": 1.0,
        "length_exponent": 0.5,
        "learning_rate": 4e-3,
        "schedule": "cosine",
        "average_decay": 0.99,
        "validations": 5,
        "keep": "best",
        "remix": {"excerpt_s": 1.0, "track_cap_s": 60.0},
    },
    "compute": {"checkpoint_every_s": 60.0},
}

_GPU: Tree = {
    "detector": merged(
        _CPU["detector"],
        {"width": 32, "steps": 40_000, "batch_size": 64, "learning_rate": 2e-3, "validations": 10},
    ),
    "calibration": _CPU["calibration"],
    "separator": {
        "normalize": True,
        "consistent": True,
        "steps": 200_000,
        "batch_size": 16,
        "learning_rate": 3e-4,
        "schedule": "cosine",
        "clip_norm": 5.0,
        "average_decay": 0.999,
        "validations": 40,
        "keep": "best",
        "augment": {"gain_db": 4.0},
        "remix": merged(_CPU["separator"]["remix"], {"excerpt_s": 5.0}),
    },
    "compute": {"loader_threads": 8},
}

_DEMO: Tree = merged(
    _CPU,
    {
        "detector": {
            "width": 8,
            "steps": 300,
            "batch_size": 8,
            "average_decay": 0.95,
            "validations": 2,
        },
        "calibration": {"min_threshold": 0.5},
        "separator": {
            "demucs": {"channels": 8},
            "steps": 400,
            "extract_s": 0.5,
            "average_decay": 0.95,
            "validations": 2,
            "remix": {"excerpt_s": 0.5},
        },
    },
)

# Without it, Wave-U-Net diverges at the small models' learning rate.
_STEADY: Tree = {"wave_u_net": {"rescale": 1.0}}

# Workspaces tell their users' changes by these values, so a released revision never changes.
_FIRST = {"paper": _PAPER, "gpu": _GPU, "cpu": _CPU, "demo": _DEMO}
_SECOND = _FIRST | {
    "cpu": merged(_CPU, {"separator": _STEADY}),
    "demo": merged(_DEMO, {"separator": _STEADY}),
}

REVISIONS: dict[int, dict[str, Tree]] = {1: _FIRST, 2: _SECOND}
PRESETS = REVISIONS[LATEST_REVISION]
