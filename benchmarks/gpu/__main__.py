"""Prove tacet on one GPU, in under nine minutes, with no network, no Prefect and no corpus.

It runs the paper's commands on synthetic music, and then trains, mines and labels with each
architecture. The figures go to results.md and results.json. The exit status is 1 if a case failed.
"""

import argparse
import json
import os
import platform
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch

from benchmarks.gpu.cases import CASES, Bench
from benchmarks.gpu.meter import Figures, ask_driver
from benchmarks.gpu.running import run_cases
from datasets_catalog.base.errors import UsageError
from datasets_catalog.workers.pool import available_cores
from tacet_training.devices import choose_device
from tacet_training.model_files import code_version

_COLUMNS = {
    "case": ("Case", "{}"),
    "job": ("Job", "{}"),
    "speed": ("Seconds of music a second", "{:,.1f}"),
    "times_peer": ("Times the peer", "{:.2f}"),
    "batch": ("Examples at once", "{}"),
    "peak_gb": ("Peak, GB", "{:.1f}"),
    "card_gb": ("Card, GB", "{:.1f}"),
    "busy": ("Busy", "{:.0%}"),
    "precision_error": ("16 bits from float32", "{:.2%}"),
    "error": ("Error", "{}"),
}


def machine(device: torch.device) -> dict[str, object]:
    """Describe the software and the hardware, with nothing that names the machine or its user."""
    found = {"tacet": code_version(), "Python": platform.python_version()}
    found |= {"torch": str(torch.__version__), "cores": available_cores(), "device": "CPU"}
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        found["device"] = f"{card.name}, {card.total_memory / 1e9:.0f} GB"
        found["driver"] = "".join(ask_driver(device, "driver_version"))
    return found


def table_line(row: Figures) -> str:
    """Format a row as a line of the Markdown table, with a blank for a figure that it lacks."""
    cells = (
        "" if row.get(key) is None else form.format(row[key]).replace("|", r"\|")
        for key, (_, form) in _COLUMNS.items()
    )
    return f"| {' | '.join(cells)} |"


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--tiny", action="store_true", help="Run at a toy size, on the CPU.")
    parser.add_argument("--device", default="cuda", help="The card, as cuda:N.")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    parser.add_argument("--minutes", type=float, default=8.5, help="The time for all the cases.")
    args = parser.parse_args(arguments)
    try:
        device = choose_device("cpu" if args.tiny else args.device)
        args.out.mkdir(parents=True, exist_ok=True)
    except (UsageError, OSError) as error:
        parser.error(str(error).replace("Try cpu.", "--tiny runs on the CPU."))
    os.environ["HF_HUB_OFFLINE"] = "1"

    rows, about = [], machine(device)
    lines = [", ".join(f"{key}: {value}" for key, value in about.items()), ""]
    lines += [f"| {' | '.join(title for title, _ in _COLUMNS.values())} |"]
    lines += ["|---" * len(_COLUMNS) + "|"]
    print(*lines, sep="\n", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), device, args.tiny)
        cases = {name: partial(CASES[name], bench) for name in args.only}
        for row in run_cases(cases, 60 * args.minutes):
            rows.append(row)
            lines.append(table_line(row))
            print(lines[-1], flush=True)
            # After every row, so that a run that is cut off still leaves its figures.
            results = {"machine": about, "tiny": args.tiny, "rows": rows}
            (args.out / "results.json").write_text(json.dumps(results, indent=1), "utf-8")
            (args.out / "results.md").write_text("\n".join([*lines, ""]), "utf-8")
    return int(any("error" in row for row in rows))


if __name__ == "__main__":
    sys.exit(main())
