from .config.project import configure
from .config.settings import Settings
from .exporting import export_snapshot
from .pipeline import (
    calibrate_flow,
    compare_flow,
    evaluate_flow,
    extract_flow,
    label_flow,
    report_flow,
    run_flow,
    train_detector_flow,
    train_flow,
)
from .scheduling import scheduled_flow

__all__ = [
    "Settings",
    "calibrate_flow",
    "compare_flow",
    "configure",
    "evaluate_flow",
    "export_snapshot",
    "extract_flow",
    "label_flow",
    "report_flow",
    "run_flow",
    "scheduled_flow",
    "train_detector_flow",
    "train_flow",
]
