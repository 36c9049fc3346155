from .inference.separator import Separator
from .loading.reference import load_separator
from .metrics.scores import TrackScores, read_scores, write_scores
from .metrics.scoring import score_track
from .train.dataset import RemixDataset, separation_loss
from .train.objectives.remix_loss import remix_loss

__all__ = [
    "RemixDataset",
    "Separator",
    "TrackScores",
    "load_separator",
    "read_scores",
    "remix_loss",
    "score_track",
    "separation_loss",
    "write_scores",
]
