"""The pipeline's stages as Prefect tasks, for flows of your own. Each takes the workspace first."""

from tacet_demucs.flows.tasks import (  # type: ignore[import-not-found]
    calibrate,
    evaluate,
    extract,
    label,
    report,
    train,
    train_detector,
)

__all__ = ["calibrate", "evaluate", "extract", "label", "report", "train", "train_detector"]
