from .configuration import configure
from .pipeline import (
    calibrate_flow,
    evaluate_flow,
    extract_flow,
    report_flow,
    run_flow,
    train_detector_flow,
    train_flow,
)
from .scheduling import scheduled_flow
from .settings import Settings

__all__ = [
    "Settings",
    "calibrate_flow",
    "configure",
    "evaluate_flow",
    "extract_flow",
    "report_flow",
    "run_flow",
    "scheduled_flow",
    "train_detector_flow",
    "train_flow",
]
