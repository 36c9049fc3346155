"""What a job over the collections did, as text."""

import json
from collections.abc import Mapping
from typing import Any

from datasets_catalog.base.files import size_text
from separator.metrics.summary import markdown_table


def extraction_text(result: dict[str, Any]) -> str:
    """Describe what the catalog holds of each source, and then what this run of `extract` did."""
    rows = [
        [
            f"D_{source}",
            *(str(mined[key]) for key in ("tracks", "runs", "excerpts")),
            mined["hours"] * 60,
        ]
        for source, mined in result["mined"].items()
    ]
    table = markdown_table(["", "Tracks", "Runs", "Excerpts", "Distinct minutes"], rows)
    totals = ", ".join(f"{count} {status}" for status, count in sorted(result["statuses"].items()))
    if not result["ran"]:
        return f"{table}\n\nFiles: {totals}.\nNothing has changed: 0 added, 0 failed."
    skipped = {"unchanged": result["unchanged"], "moved": result["moved"], **result["skipped"]}
    reasons = ", ".join(f"{count} {why}" for why, count in skipped.items() if count)
    return (
        f"{table}\n\nFiles: {totals}.\nThis run: {result['added']} added, "
        f"{sum(skipped.values())} skipped{f' ({reasons})' if reasons else ''}, "
        f"{result['failed']} failed, {result['missing']} gone missing.{_passed_over(result)}"
    )


def labelling_text(result: dict[str, Any]) -> str:
    """Describe what `segments` holds, and then what this run of `label` did."""
    totals = ", ".join(f"{count} {status}" for status, count in sorted(result["statuses"].items()))
    return (
        f"{result['teacher']} has labelled {result['segments']} segments "
        f"({60 * result['hours']:.1f} minutes) as {', '.join(result['sources'])}, with a mean "
        f"confidence of {result['confidence']:.2f}. They take {result['bytes'] / 1e6:.1f} MB.\n"
        f"Files: {totals}. This run: {result['labelled'] * result['ran']} labelled."
        f"{_passed_over(result)}"
    )


def job_json(result: dict[str, Any]) -> str:
    """Return as JSON the job's row, and the totals of the tables that its command writes."""
    totals = ("mined",) if result["job"]["command"] == "extract" else ("segments", "confidence")
    more = {key: result[key] for key in ("ran", "statuses", *totals)}
    return json.dumps(result["job"] | more, indent=2)


def pruning_text(sizes: Mapping[str, Mapping[str, int]], dry_run: bool) -> str:
    """Say how much `prune` has freed of each kind, and how much it has kept for missing tracks."""
    freed = {kind: size["bytes"] for kind, size in sizes.items() if size["items"]}
    kept = freed.pop("missing", None)
    parts = ", ".join(f"{size_text(n_bytes)} of {kind}" for kind, n_bytes in freed.items())
    text = f"{'Would free' if dry_run else 'Freed'} {size_text(sum(freed.values()))}: {parts}."
    more = f"\nMissing tracks keep {size_text(kept)}, which --missing would free." if kept else ""
    return (text if freed else "There is nothing to prune.") + more


def _passed_over(result: dict[str, Any]) -> str:
    """Return a line on what the listing left out, if it left out anything."""
    counts = sorted(result.get("passed_over", {}).items())
    return f"\nPassed over: {', '.join(f'{n} {why}' for why, n in counts)}." if counts else ""
