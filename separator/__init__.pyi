from .inference import Separator
from .metrics.scores import TrackScores, read_scores, score_track, write_scores
from .model_file import load_separator
from .remix import remix_loss

__all__ = [
    "Separator",
    "TrackScores",
    "load_separator",
    "read_scores",
    "remix_loss",
    "score_track",
    "write_scores",
]
