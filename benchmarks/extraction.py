"""`tacet extract` on hours of mp3 beside ffmpeg and the paper's recipe, and on one long file.

The recipe is timed without its imports and set-up, and cuts and writes nothing.
"""

import math
import subprocess
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.extraction_runs import (
    children_cpu_s,
    extraction_parser,
    fresh_workspace,
    measure_extract,
    miner_options,
    mp3_collection,
    print_runs,
)
from datasets_catalog.audio.listing import find_audio_files
from datasets_catalog.base.units import ANALYSIS_RATE
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from datasets_catalog.workers.pool import available_cores

_TRACK_S = 180
_CHUNK_SAMPLES = 2**18 - 8_192  # Kymatio pads to a power of two, and so wastes least


def recipe_speed(paths: Sequence[Path], each_s: float) -> float:
    """Times real time of librosa, Kymatio and the 55 M network, on every core."""
    import librosa
    import numpy as np
    import torch
    from kymatio.scattering1d.frontend.torch_frontend import ScatteringTorch1D

    from silence_detector.networks.paper import PaperNetwork

    torch.set_num_threads(available_cores())
    kymatio = ScatteringTorch1D(J=8, shape=_CHUNK_SAMPLES, Q=8)
    meta = kymatio.meta()
    bands, channels = meta["n"][1:, 0].astype(int), np.nan_to_num(meta["j"][1:, 1]).astype(int)
    network = PaperNetwork(len(DEFAULT_SOURCES)).eval()

    @torch.no_grad()
    def detect(path: Path, n_chunks: int) -> None:
        n_samples = n_chunks * _CHUNK_SAMPLES
        audio, _ = librosa.load(path, sr=ANALYSIS_RATE, duration=n_samples / ANALYSIS_RATE)
        audio = librosa.util.fix_length(audio, size=n_samples)
        for chunk in torch.from_numpy(audio).split(_CHUNK_SAMPLES):
            coefficients = kymatio(chunk[None])[:, 1:]
            features = torch.zeros(1, channels.max() + 1, bands.max() + 1, coefficients.shape[-1])
            features[:, channels, bands] = coefficients
            network.classify(features).sigmoid()

    detect(paths[0], 1)
    n_chunks = max(1, round(each_s * ANALYSIS_RATE / _CHUNK_SAMPLES))
    started = time.perf_counter()
    for path in paths:
        detect(path, n_chunks)
    return len(paths) * n_chunks * _CHUNK_SAMPLES / ANALYSIS_RATE / (time.perf_counter() - started)


def only_decoding(paths: Sequence[Path]) -> tuple[float, float]:
    """Wall and CPU seconds of one ffmpeg for each file, on every core, with nothing written."""

    def decode(path: Path) -> None:
        command = ["ffmpeg", "-nostdin", "-v", "error", "-i", str(path), "-f", "null", "-"]
        subprocess.run(command, check=True)

    started, before = time.perf_counter(), children_cpu_s()
    with ThreadPoolExecutor(available_cores()) as pool:
        list(pool.map(decode, paths))
    return time.perf_counter() - started, children_cpu_s() - before


def main() -> None:
    arguments = extraction_parser(__doc__, ["detector", "separator", "recipe", "memory"])
    arguments.add_argument("--hours", type=float, default=3, help="of 3-minute mp3s")
    arguments.add_argument("--recipe-files", type=int, default=3)
    arguments.add_argument("--recipe-seconds", type=float, default=30, help="of each of those")
    arguments.add_argument("--long-hours", type=float, default=2)
    options = arguments.parse_args()
    music = mp3_collection(options, round(options.hours * 3600 / _TRACK_S), _TRACK_S)
    kinds = [kind for kind in ("detector", "separator") if kind in options.parts]
    jobs = {kind: (music, miner_options(options, kind, _TRACK_S)) for kind in kinds}
    if "memory" in options.parts:
        long = mp3_collection(options, 1, options.long_hours * 3600)
        jobs["detector, one file"] = long, miner_options(options, "detector", _TRACK_S)
    if options.inputs_only:
        return
    paths = find_audio_files(music)
    wall_s, cpu_s = only_decoding(paths)
    runs = {name: measure_extract(fresh_workspace(options), *job) for name, job in jobs.items()}
    print_runs(runs)
    recipe = math.nan
    if "recipe" in options.parts:
        recipe = recipe_speed(paths[: options.recipe_files], options.recipe_seconds)
    print(f"\nffmpeg: {wall_s:.1f} s, {cpu_s:.1f} of CPU. The recipe: {recipe:.1f} × real time.\n")
    print_table(
        ["Miner", "Time over ffmpeg's", "CPU time over ffmpeg's", "Speed over the recipe's"],
        [
            [kind, run.wall_s / wall_s, run.cpu_s / cpu_s, run.audio_s / run.wall_s / recipe]
            for kind, run in runs.items()
            if kind in kinds
        ],
    )


if __name__ == "__main__":
    main()
