"""What the benchmarks share. Run each as `python -m benchmarks.NAME` from the repository's root."""

import argparse
import itertools
import os
import time
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tacet_demucs.flows.config.settings import Settings


def parser(description: str | None) -> argparse.ArgumentParser:
    """An argument parser with `--corpus`: a folder with musdb/, stems/ and unlabeled/."""
    result = argparse.ArgumentParser(description=description)
    default = os.environ.get("TACET_CORPUS", "../shared/corpus")
    result.add_argument("--corpus", type=Path, default=default)
    return result


def add_scratch_and_settings(result: argparse.ArgumentParser) -> None:
    """For a benchmark that trains: `--scratch` and `--set`."""
    result.add_argument(
        "--scratch", type=Path, required=True, help="Keeps models, so that none is trained twice."
    )
    result.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")


def settings_of(preset: str, assignments: Iterable[str]) -> "Settings":
    from tacet_demucs.flows.config.choices import Choices
    from tacet_demucs.flows.config.keys import nested, parse_assignment

    from datasets_catalog.base.settings_group import merged

    user = reduce(merged, (nested(*parse_assignment(each)) for each in assignments), {})
    return Choices(preset, user).settings


def best_time_s(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
