"""What tacet itself costs when it labels and mines, with a teacher that computes nothing.

That teacher notes how much it hears. When it also waits, as a GPU at 30 times real time would, the
share of the time that it is busy shows how well one worker feeds it.
"""

import os
import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.common import print_table
from benchmarks.extraction_runs import (
    children_cpu_s,
    extraction_parser,
    fresh_workspace,
    mp3_collection,
)
from datasets_catalog.base.units import SAMPLE_RATE

TEACHER = "benchmarks.labelling:Idle"
_TRACK_S, _GPU_SPEED = 240, 30


class Idle(nn.Module):
    sources = ("drums", "bass", "other", "vocals")

    def forward(self, mixture: Tensor) -> Tensor:
        started, heard_s = time.monotonic(), len(mixture) * mixture.shape[-1] / SAMPLE_RATE
        shares = torch.tensor([0.3, 0.2, 0.3, 0.2])[:, None, None]
        estimates = mixture[:, None] * shares
        time.sleep(max(0.0, started + heard_s * float(os.environ["IDLE_WAIT"]) - time.monotonic()))
        with Path(os.environ["IDLE_CALLS"]).open("a") as calls:
            calls.write(f"{started} {time.monotonic()} {heard_s}\n")
        return estimates


def run(options: Namespace, n_tracks: int, form: str, wait: float = 0) -> tuple[float, np.ndarray]:
    """CPU seconds of `extract` and `label`, and the start, end and audio seconds of each call."""
    music, workspace = mp3_collection(options, n_tracks, _TRACK_S), fresh_workspace(options)
    (calls := options.scratch / "calls").write_text("")
    settings = [f"{role}.trust_class={TEACHER}" for role in ("teacher", "miner")]
    settings += [f"teacher.format={form}", f"miner.model={TEACHER}", "compute.workers=1"]
    label = ["label", workspace, "--preset=cpu", "--unlabeled", music, "--teacher", TEACHER]
    environment, before = {"IDLE_CALLS": str(calls), "IDLE_WAIT": str(wait)}, children_cpu_s()
    for command in ([*label, *(f"--set={each}" for each in settings)], ["extract", workspace]):
        subprocess.run(
            [sys.executable, "-m", "tacet_demucs", *command],
            env=os.environ | environment,
            stdout=subprocess.DEVNULL,
            check=True,
        )
    return children_cpu_s() - before, np.loadtxt(calls)


def main() -> None:
    arguments = extraction_parser(__doc__, ["cost", "busy"])
    arguments.add_argument("--tracks", type=int, default=5, help="of four minutes")
    options = arguments.parse_args()
    n_tracks, rows = options.tracks, []
    for form in ("ogg", "flac") if "cost" in options.parts else ():
        (one_s, _), (all_s, calls) = run(options, 1, form), run(options, n_tracks, form)
        rows.append([f"CPU seconds for a track, with {form}", (all_s - one_s) / (n_tracks - 1)])
    if "busy" in options.parts:
        _, calls = run(options, n_tracks, "ogg", 1 / _GPU_SPEED)
        calls = calls[np.argmax(calls[:, 2] > 5) :]  # before that, it is only tried out
        busy = np.sum(calls[:, 1] - calls[:, 0]) / (calls[-1, 1] - calls[0, 0])
        rows.append(["Share of the time that a waiting teacher is busy", busy])
    rows.append(["Seconds heard for a second of music", calls[:, 2].sum() / n_tracks / _TRACK_S])
    print_table(["Measure", "Value"], rows)


if __name__ == "__main__":
    main()
