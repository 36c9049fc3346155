"""What a command would do, and what it would need."""

import shutil
from collections.abc import Sequence
from pathlib import Path

import torch

from datasets_catalog.audio import AudioReader, find_audio_files
from datasets_catalog.errors import AudioError
from datasets_catalog.units import ANALYSIS_RATE, CHANNELS, SAMPLE_RATE, Seconds
from flows.configuration import REMIX
from flows.project import Project
from flows.stages.separator import run_settings
from flows.status import stage_statuses
from separator.models.registry import build_model
from silence_detector.detector import Detector

_CACHED_BYTES_PER_S = 2 * (CHANNELS * SAMPLE_RATE + ANALYSIS_RATE)  # of one source
_FLAC_BYTES_PER_S = 0.6 * 2 * CHANNELS * SAMPLE_RATE
_MINED_SHARE = 1 / 3  # the paper's: 1.5 of 4.5 days
_BYTES_PER_PARAMETER = 4 * (1 + 2 * 7)  # the model, and two checkpoints with both Adams' moments
_FILES_PROBED = 200


def dry_run(project: Project, command: str, name: str | None = None) -> str:
    lines = [
        f"Preset {project.settings.preset}, in {project.workspace.root}. Nothing is written.",
        "",
    ]
    for status in stage_statuses(project):
        stage, _, run = status.stage.partition("/")
        is_asked = run == name if name else run not in project.settings.named
        if command in ("run", stage) and is_asked:
            verdict = "up to date" if status.state == "done" else f"would run: {status.reason}"
            lines.append(f"{status.stage:<16} {verdict}")
    detector, separator = _parameter_counts(project, name or REMIX)
    lines += ["", f"Detector:  {detector:,} parameters", f"Separator: {separator:,} parameters", ""]
    needs = _disk_bytes(project, detector + 2 * separator)
    existing = next(
        p for p in (project.workspace.root, *project.workspace.root.parents) if p.exists()
    )
    lines.append(
        f"Disk needed: about {sum(needs.values()) / 1e9:.1f} GB "
        f"({', '.join(f'{what} {size / 1e9:.1f}' for what, size in needs.items())}), "
        f"with {shutil.disk_usage(existing).free / 1e9:.0f} GB free."
    )
    return "\n".join(lines)


def _parameter_counts(project: Project, run: str) -> tuple[int, int]:
    settings, separator = project.settings, run_settings(project, run)
    with torch.device("meta"):
        models: list[torch.nn.Module] = [Detector(settings.detector, settings.data.sources)]
        if not separator.init:
            models.append(build_model(separator, settings.data.sources))
    if separator.init:
        from separator.model_file import load_initial

        models.append(load_initial(project.init_name(separator.init), separator.model))
    detector, model = (sum(p.numel() for p in each.parameters()) for each in models)
    return detector, model


def _disk_bytes(project: Project, n_parameters: int) -> dict[str, float]:
    songs = list(project.stem_songs)
    if project.settings.data.musdb:
        songs += project.splits.train + project.splits.valid + project.splits.test
    firsts = [next(part for parts in song.parts.values() for part in parts).path for song in songs]
    files = [path for folder in project.collections.values() for path in find_audio_files(folder)]
    n_sources = len(project.settings.data.sources)
    return {
        "decoded songs": _duration_s(firsts) * n_sources * _CACHED_BYTES_PER_S,
        "mined audio": _duration_s(files) * _MINED_SHARE * _FLAC_BYTES_PER_S,
        "models and checkpoints": n_parameters * _BYTES_PER_PARAMETER,
    }


def _duration_s(paths: Sequence[Path]) -> Seconds:
    """An estimate, from the headers of a sample."""
    sample, total_s = paths[:: len(paths) // _FILES_PROBED + 1], 0.0
    for path in sample:
        try:
            with AudioReader(path) as reader:
                total_s += reader.claimed_duration_s or 0
        except AudioError:
            continue
    return total_s * len(paths) / max(1, len(sample))
