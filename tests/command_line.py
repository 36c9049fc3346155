"""Run `tacet` as a user would."""

import os
import subprocess
import sys

TACET = [sys.executable, "-m", "tacet_demucs"]
TINY = [
    "--preset=demo",
    *(
        f"--set={setting}"
        for setting in (
            "detector.steps=100",
            "detector.batch_size=4",
            "detector.width=4",
            "detector.learning_rate=0.01",
            "detector.average_decay=0.8",
            "detector.validations=1",
            "calibration.rule=paper",
            "calibration.precision=0.8",
            "separator.steps=12",
            "separator.batch_size=2",
            "separator.validations=1",
            "separator.remix.probability=0.7",
            "compute.workers=1",
        )
    ),
]
"""Options with which the whole pipeline takes seconds."""


def tacet(*arguments, cwd=None, **environment):
    """With no Prefect server, and no ffmpeg on PATH."""
    inherited = {key: value for key, value in os.environ.items() if key != "PREFECT_API_URL"}
    return subprocess.run(
        [*TACET, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=inherited | {"PATH": ""} | environment,
        timeout=600,
    )
