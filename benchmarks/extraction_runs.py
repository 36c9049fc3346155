"""Collections for the benchmarks of extraction, and `tacet extract` under measurement."""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np
import pandas as pd
import psutil
from scipy.ndimage import grey_opening

from benchmarks.common import parser, print_table, settings_of
from datasets_catalog.audio.listing import find_audio_files
from datasets_catalog.audio.volume import HOP_S
from datasets_catalog.base.units import SAMPLE_RATE
from datasets_catalog.base.workspace import MODEL_FILE

_SAMPLE_EVERY_S = 0.5
_SAMPLE_S, _EXCERPT_S = 900, 5


def extraction_parser(description: str | None, parts: Sequence[str]) -> ArgumentParser:
    result = parser(description)
    result.add_argument("--detector", type=Path, help="a workspace's detector/; else untrained")
    result.add_argument("--separator", help="a MODEL; else an untrained one of the cpu preset")
    result.add_argument("--scratch", type=Path, default=Path(tempfile.gettempdir(), "tacet-bench"))
    result.add_argument("--games", type=Path, default="/usr/share/games", help="Debian's music")
    result.add_argument("--parts", nargs="+", choices=parts, default=parts)
    result.add_argument("--inputs-only", action="store_true", help="fill --scratch, and stop")
    return result


def cached(folder: Path, fill: Callable[[Path], None]) -> Path:
    if not folder.exists():
        partial = folder.with_name(f"{folder.name}.partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        fill(partial)
        partial.rename(folder)
    return folder


def _music(options: Namespace) -> list[list[bytes]]:
    """The mp3 frames of each song: the corpus's, and as many of Debian's, up to 4 min of each."""

    def encode(folder: Path) -> None:
        corpus = find_audio_files(options.corpus / "unlabeled")
        games = sorted(p for p in options.games.rglob("*.ogg") if p.stat().st_size > 2 << 20)
        chosen = games[:: max(1, len(games) // len(corpus))][: len(corpus)]
        form = "-vn -t 240 -ar 44100 -ac 2 -b:a 128k -compression_level 9 -reservoir 0"
        for number, path in enumerate(corpus + chosen):
            command = ["ffmpeg", "-nostdin", "-v", "error", "-i", path, *form.split()]
            subprocess.run([*command, folder / f"{number:02d}.mp3"], check=True)

    songs = []
    for path in find_audio_files(cached(options.scratch / "songs", encode)):
        with av.open(str(path)) as container:
            songs.append([bytes(packet) for packet in container.demux(audio=0) if packet.size])
    return songs


def mp3_collection(options: Namespace, n_files: int, each_s: float) -> Path:
    """Files that all differ, made by copying frames: without a bit reservoir, each stands alone."""

    def fill(folder: Path) -> None:
        frames = list(itertools.chain(*_music(options)))
        n_frames = round(each_s * 44_100 / 1152)
        for number in range(n_files):
            # Steps of the golden ratio spread any number of files evenly over the music.
            first = int(number * 0.6180339887 % 1 * len(frames))
            path = folder / f"{number // 100:03d}" / f"{number:05d}.mp3"
            path.parent.mkdir(exist_ok=True)
            with path.open("wb") as file:
                file.writelines(frames[(first + i) % len(frames)] for i in range(n_frames))

    return cached(options.scratch / f"{n_files}x{each_s:g}s", fill)


@dataclass(frozen=True)
class Measured:
    wall_s: float
    cpu_s: float
    main_mb: float
    worker_mb: float
    """The peak resident memory of the largest worker."""
    audio_s: float
    mined_s: float
    """Of audio that was cut and written."""


def fresh_workspace(options: Namespace) -> Path:
    shutil.rmtree(workspace := options.scratch / "workspace", ignore_errors=True)
    return workspace


def _peak_mb(process: psutil.Process) -> float:
    """The kernel's own high-water mark, which misses nothing between two looks. Linux only."""
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return 0.0


def children_cpu_s() -> float:
    times = os.times()
    return times.children_user + times.children_system


def measure_extract(workspace: Path, music: Path, miner: Sequence[str]) -> Measured:
    """The whole command, from Python's start to its end."""
    command = [sys.executable, "-m", "tacet_demucs", "extract", workspace, "--preset", "cpu"]
    command += ["--unlabeled", music, *miner]
    main_mb = worker_mb = 0.0
    started, before = time.perf_counter(), children_cpu_s()
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                main_mb = max(main_mb, _peak_mb(process))
                worker_mb = max([worker_mb, *map(_peak_mb, process.children())])
                process.wait(_SAMPLE_EVERY_S)
    wall_s, cpu_s = time.perf_counter() - started, children_cpu_s() - before
    tracks = pd.read_parquet(workspace / "catalog" / "tracks")
    if process.returncode or (tracks.status == "failed").any():
        sys.exit("The run failed, so it is not measured.")
    audio_s = tracks.duration_s[tracks.status != "duplicate"].sum()
    stretches = pd.read_parquet(workspace / "catalog" / "runs", columns=["audio_path"]).audio_path
    mined_s = sum(int(Path(path).stem.rpartition("-")[2]) for path in set(stretches)) / SAMPLE_RATE
    return Measured(wall_s, cpu_s, main_mb, worker_mb, float(audio_s), mined_s)


def _untrained(folder: Path) -> None:
    """The cpu preset's networks. Their cost does not depend on their weights."""
    import torch

    from datasets_catalog.ingest.thresholds import SourceCalibration, Thresholds
    from separator.loading.model_file import save_separator
    from separator.models.registry import build_model
    from silence_detector.detector import Detector
    from silence_detector.features.whisper import WhisperEncoder
    from silence_detector.miner import detector_id

    settings, model = settings_of("cpu", []), folder / "detector" / MODEL_FILE
    torch.manual_seed(0)
    detector = Detector(settings.detector, settings.data.sources)
    detector.add_head(WhisperEncoder.pretrained(settings.detector.encoder))
    detector.save(model, {})
    Thresholds(
        detector_id=detector_id(model),
        rule="paper",
        calibrated_on="nothing",
        songs=[],
        sources=dict.fromkeys(settings.data.sources, SourceCalibration(threshold=1.0)),
    ).save(model.parent)
    save_separator(folder / MODEL_FILE, build_model(settings.separator, settings.data.sources), {})


def miner_options(options: Namespace, kind: str, each_s: float) -> list[str]:
    """An untrained miner gets the threshold that mines a third of the music, as the paper did."""
    flag = {"detector": "--detector", "separator": "--miner"}[kind]
    if given := getattr(options, kind):
        return [flag, str(given)]
    models = cached(options.scratch / "untrained", _untrained)
    miner = [flag, str(models / ("detector" if kind == "detector" else MODEL_FILE))]

    def find_threshold(folder: Path) -> None:
        sample = mp3_collection(options, round(_SAMPLE_S / each_s), each_s)
        measure_extract(workspace := fresh_workspace(options), sample, miner)
        curves = pd.read_parquet(workspace / "catalog" / "activity").p_vocals
        lowest = [grey_opening(curve, round(_EXCERPT_S / HOP_S) + 2) for curve in curves]
        (folder / "p").write_text(str(float(np.quantile(np.concatenate(lowest), 2 / 3))))

    threshold = (cached(models / f"{kind}-{each_s:g}s", find_threshold) / "p").read_text()
    settings = ("extraction.sources=vocals", f"extraction.thresholds.vocals={threshold}")
    return miner + [word for setting in settings for word in ("--set", setting)]


def print_runs(runs: dict[str, Measured]) -> None:
    header = ["", "Hours", "Mined", "Wall s", "CPU s", "Times real time", "Main MB", "Worker MB"]
    rows = []
    for name, run in runs.items():
        music = (run.audio_s / 3600, f"{run.mined_s / run.audio_s:.0%}")
        whole = (run.audio_s / run.wall_s, run.main_mb, run.worker_mb)
        rows.append([name, *music, run.wall_s, run.cpu_s, *map(round, whole)])
    print_table(header, rows)
