"""A listener's answers, as `review/answers.json` holds them, and the thresholds they ask for."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from datasets_catalog.base.errors import FormatError
from datasets_catalog.base.files import read_record, write_record
from datasets_catalog.base.units import Seconds
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.ingest.thresholds import Estimate, Thresholds, share_over_groups

FORMAT_VERSION = 1
ANSWERS_FILE = "review/answers.json"
_SHOWABLE = 0.99
"""The highest precision that a listener can be asked to show. No sample could show 100%."""

Heard = Literal["yes", "no", "unsure"]


class Question(BaseModel):
    """An excerpt in which a listener is asked to hear the source, with the answer if it has one.

    It holds all that is needed of the excerpt, so it stays usable after that row has gone.
    """

    excerpt_id: str
    source: str
    track_id: str
    run_start_s: Seconds
    run_duration_s: Seconds
    track_runs: int
    """How many runs of this source the track had."""
    curve_id: str
    """Names the curve that `p_min` and `threshold` are on."""
    p_min: float
    threshold: float
    """The threshold of the D_i that the excerpt was drawn from."""
    is_random: bool
    """Whether it was drawn at random. Only such answers say anything of other excerpts."""
    heard: Heard | None = None

    @property
    def run(self) -> tuple[str, Seconds]:
        """The track and the start of the silent run that the excerpt lies in."""
        return self.track_id, self.run_start_s

    def overlaps(self, other: "Question") -> bool:
        """Say whether the two questions' runs have any time in common."""
        gap_s = other.run_start_s - self.run_start_s
        return (
            self.track_id == other.track_id and -other.run_duration_s < gap_s < self.run_duration_s
        )

    def is_fair_at(self, threshold: float) -> bool:
        """Say whether this excerpt is a random draw from those that `threshold` would mine."""
        return self.threshold <= threshold <= self.p_min


class Answers(BaseModel):
    """Every question that a workspace's reviews have asked, and each source's latest sample."""

    questions: dict[str, Question] = Field(default_factory=dict)
    """By excerpt. Those that have an answer are in the order of their answers."""
    samples: dict[str, list[str]] = Field(default_factory=dict)
    """By source, the excerpts of its latest sample."""

    @classmethod
    def load(cls, workspace: Workspace) -> "Answers":
        """Read the workspace's answers, which are empty before its first review."""
        if not (path := workspace.root / ANSWERS_FILE).exists():
            return cls()
        try:
            return cls(**read_record(path, FORMAT_VERSION))
        except ValidationError as error:
            raise FormatError(f"{path} is damaged: restore it, or delete it.") from error

    def answered(self, source: str | None = None) -> list[Question]:
        """List the questions that have an answer, for one source or all, the oldest first."""
        asked = self.questions.values()
        return [each for each in asked if each.heard and source in (None, each.source)]

    def record(self, question: Question, heard: Heard | None) -> None:
        """Make `heard` the question's answer, and the newest of all. None takes it back."""
        self.questions.pop(question.excerpt_id, None)
        self.questions[question.excerpt_id] = question.model_copy(update={"heard": heard})


@contextmanager
def changing_answers(workspace: Workspace) -> Iterator[Answers]:
    """Yield the saved answers under a lock, and save them again if the block ends well."""
    with workspace.writing("review", wait=True):
        answers = Answers.load(workspace)
        yield answers
        write_record(workspace.root / ANSWERS_FILE, answers.model_dump(), FORMAT_VERSION)


def heard_purity(sample: Iterable[Question]) -> Estimate | None:
    """Estimate the purity as the share of no among yes and no. Unsure answers widen its range."""
    tracks: dict[str, Counter[str | None]] = defaultdict(Counter)
    for answer in sample:
        tracks[answer.track_id][answer.heard] += 1
    no, yes, unsure = ([t[heard] for t in tracks.values()] for heard in ("no", "yes", "unsure"))
    # A large track that the sample has missed is unlikely, so the unseen one counts as one answer.
    counts = [track.total() for track in tracks.values()]
    worst = share_over_groups(no, counts, unseen=1)
    best = share_over_groups([a + b for a, b in zip(no, unsure, strict=True)], counts, unseen=1)
    if not (worst and best and sum(no) + sum(yes)):
        return None
    return Estimate(value=sum(no) / (sum(no) + sum(yes)), low=worst.low, high=best.high)


def least_answers(precision: float) -> int:
    """Give the fewest answers of yes or no that may move a threshold: 19 for 95% precision."""
    return max(1, math.ceil(round(1 / (1 - min(precision, _SHOWABLE)), 6)) - 1)


def raised_threshold(
    answers: Sequence[Question], curve: str, threshold: float, precision: float
) -> float | None:
    """Give the lowest threshold from `threshold` up at which a listener found `precision`.

    `answers` are one source's. With too few it stays as it is, and None says that none is pure.
    """

    def is_pure(sample: Sequence[Question], candidate: float, added_yeses: int = 0) -> bool:
        """Say whether the answers above `candidate` reach the precision, even with more yeses."""
        heard = [each.heard for each in sample if each.is_fair_at(candidate)]
        wanted = min(precision, _SHOWABLE) if added_yeses else precision
        return heard.count("no") >= wanted * (len(heard) + added_yeses)

    drawn, left = (
        [a for a in some if a.is_random and a.curve_id == curve and a.heard in ("yes", "no")]
        for some in (answers, _left_by_rejections(answers))
    )
    # Calibration may have lowered the threshold since the first sample was drawn.
    start = max(threshold, min((each.threshold for each in drawn), default=threshold))
    is_too_few = sum(each.is_fair_at(start) for each in drawn) < least_answers(precision)
    if is_too_few or is_pure(drawn, start):
        return threshold
    higher = sorted({each.p_min for each in drawn if each.heard == "no" and each.p_min > start})
    # Tracks that are added later have had no listener, so a threshold that is pure without the
    # rejections comes first. Answers flatter the threshold that they choose, so if possible it
    # must also hold with more yeses than were heard.
    for sample, added_yeses in ((drawn, 2), (drawn, 1), (left, 1), (left, 0)):
        for candidate in (start, *higher):
            is_mined = any(each.p_min >= candidate for each in sample)
            if is_mined and is_pure(sample, candidate, added_yeses):
                return candidate
    return None


def _left_by_rejections(answers: Sequence[Question]) -> list[Question]:
    """Keep those of one source's answers that are a fair sample of the unrejected excerpts.

    As in the Good-Turing estimate, an answer counts unless the other answers would have rejected
    its excerpt. So two yeses in one run count for nothing, since that run is gone, and a lone yes
    stands for the runs like it that the sample has missed.
    """
    heard = [each for each in answers if each.heard == "yes"]
    in_run = Counter(each.run for each in heard)
    in_track = Counter(each.track_id for each in heard if each.is_random)
    runs_heard = Counter(track for track, _ in {each.run for each in answers})

    def is_rejected(answer: Question) -> bool:
        """Say whether the other answers would have rejected this one's excerpt."""
        if answer.heard != "yes":
            return in_run[answer.run] > 0
        is_followed_up = runs_heard[answer.track_id] >= answer.track_runs
        return in_run[answer.run] > 1 or (is_followed_up and in_track[answer.track_id] > 1)

    return [each for each in answers if not is_rejected(each)]


def after_answers(thresholds: Thresholds, answers: Answers, precision: float) -> Thresholds:
    """Raise each calibrated threshold, in place, as far as a listener's answers ask."""
    for source, found in thresholds.sources.items():
        if found.threshold is None:
            continue
        own, curve = answers.answered(source), thresholds.curve_id(source)
        if (raised := raised_threshold(own, curve, found.threshold, precision)) != found.threshold:
            found.threshold, found.raised_from = raised, found.threshold
        if raised is None:
            found.reason = (
                f"by the answers of `tacet review`, no threshold makes it {precision:.0%} pure. "
                "Add a second miner with --miner, or lower calibration.precision"
            )
    return thresholds
