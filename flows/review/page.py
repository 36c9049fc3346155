"""What the review's page shows and does. Each public method answers one request, as JSON."""

import logging
import shlex
import threading
from functools import cache, cached_property, partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from datasets_catalog.audio.clips import clip_of
from datasets_catalog.base.errors import TacetError, UsageError
from datasets_catalog.base.units import SAMPLE_RATE
from datasets_catalog.calibration.answers import Answers, Heard, Question
from datasets_catalog.calibration.review import Review
from datasets_catalog.catalog.tracks import OK
from datasets_catalog.labelled.sources import standard_names
from separator.inference.separator import Separator
from separator.loading.reference import ModelReference
from separator.teaching.miner import SeparatorMiner

from ..config.project import Project
from ..models.miners import chosen_miners
from ..report.mined import plain_text, track_name
from ..report.stage import refresh_report

log = logging.getLogger(__name__)

Json = dict[str, Any]
_KBPS = 256
_LOUD_PEAK, _LEAST_PEAK = 0.5, 0.0005  # so an estimate is turned up by 60 dB at most


class Page:
    """The state of one review in the browser. Its tabs share it."""

    def __init__(self, project: Project, review: Review) -> None:
        self._project, self._review = project, review
        tracks = review.catalog.tracks(status=OK, columns=["track_id", "path", "artist", "title"])
        self._tracks = tracks.drop_duplicates("track_id").set_index("track_id")
        self._skips: list[tuple[Question, Question | None]] = []
        """The question at which each track was skipped, and the answer that came before it."""
        self._separator = cache(partial(Separator, device=project.settings.compute.device))
        self._separating = threading.Lock()

    def state(self) -> Json:
        """Give the next question, the step that Undo would take back, and the figures so far."""
        return self._state()

    def answer(self, excerpt_id: str, heard: Heard) -> Json:
        """Save an answer, unless another tab has answered that excerpt, and give the new state."""
        if heard not in get_args(Heard):
            raise UsageError("An answer is yes, no or unsure.")
        if not (question := self._question(excerpt_id)).heard:
            self._review.record([(question, heard)])
        return self._state(is_stale=bool(question.heard))

    def skip(self, excerpt_id: str) -> Json:
        """Ask no more follow-up questions on this excerpt's track, until the next review."""
        if not (question := self._question(excerpt_id)).heard:
            self._skips.append((question, self._last_answer(self._review.answers)))
        return self._state(is_stale=bool(question.heard))

    def undo(self, step: str) -> Json:
        """Take back the latest answer or skip, if it is still the `step` that the tab has seen."""
        if not (last := self._last_step(self._review.answers)) or _name_of(last) != step:
            return self._state(is_stale=True)
        if last.heard:
            self._review.record([(last, None)])
        else:
            self._skips.pop()
        return self._state(first=last)

    def excerpt(self, excerpt_id: str) -> Json:
        """Give an excerpt's audio and spectrogram."""
        return clip_of(self._review.catalog.audio(self._row(excerpt_id)), _KBPS)

    def estimate(self, excerpt_id: str) -> Json:
        """Give a separator's estimate of the source in an excerpt, made loud, and that gain."""
        row = self._row(excerpt_id)
        if not (model := self._models.get(row["source"])):
            raise UsageError("No separator among the miners knows this source.")
        with self._separating:
            stems = self._separator(model).separate(self._review.catalog.audio(row), SAMPLE_RATE)
        estimate = list(stems.values())[standard_names(list(stems)).index(row["source"])]
        gain = _LOUD_PEAK / float(np.abs(estimate).max(initial=_LEAST_PEAK))
        return clip_of(estimate * gain, _KBPS) | {"gain_db": 20 * float(np.log10(gain))}

    def report(self) -> Json:
        """Bring the workspace's report up to date with the answers, and give its path if any."""
        path = refresh_report(self._project)
        return {"path": path and plain_text(path)}

    @cached_property
    def _models(self) -> dict[str, ModelReference]:
        """For each source, the first separator among the miners that knows it."""
        try:
            miners = [m for m in chosen_miners(self._project) if isinstance(m, SeparatorMiner)]
            return {source: miner.model for miner in reversed(miners) for source in miner.sources}
        except TacetError as error:
            log.warning("The miner's estimates cannot be played: %s", error)
            return {}

    def _state(self, first: Question | None = None, is_stale: bool = False) -> Json:
        """Describe the page, which asks `first` if given. `is_stale` says that a tab was behind."""
        answers, findings = self._review.answers, self._review.findings()
        waiting = [first] if first and self._review.row(first.excerpt_id) is not None else []
        waiting += self._waiting(answers)
        sources = [
            {
                "source": source,
                "purity": found.purity and found.purity.model_dump(),
                "answered": found.n_answers + found.n_unsure,
                "open": len(self._review.samples[source].unanswered(answers)),
                "sentences": found.consequences,
            }
            for source, found in findings.items()
        ]
        last = self._last_step(answers)
        return {
            "workspace": plain_text(self._project.workspace.root.name),
            "root": plain_text(shlex.quote(str(self._project.workspace.root))),
            "question": self._shown(waiting[0]) if waiting else None,
            "last_step": last and _name_of(last),
            "is_stale": is_stale,
            "must_extract": any(found.must_extract for found in findings.values()),
            "sources": sources,
        }

    def _shown(self, question: Question) -> Json:
        """Give what the page says about a question: its track, its place, and whether it counts."""
        row = self._row(question.excerpt_id)
        track = self._tracks.reindex([question.track_id]).iloc[0].fillna({"path": row["path"]})
        return {
            "excerpt_id": question.excerpt_id,
            "source": question.source,
            "name": plain_text(track_name(track)),
            "path": plain_text(row["path"]),
            "start_s": float(row["start_s"]),
            "is_follow_up": not question.is_random,
            "is_drawn": self._review.is_drawn(question),
            "has_estimate": question.source in self._models,
        }

    def _row(self, excerpt_id: str) -> pd.Series:
        """Give an excerpt's row of the catalog, and refuse one that is not under review."""
        if not isinstance(excerpt_id, str) or (row := self._review.row(excerpt_id)) is None:
            raise UsageError("That excerpt is not under review: load the page again.")
        return row

    def _waiting(self, answers: Answers) -> list[Question]:
        """List the open questions in their order, less the follow-ups of skipped tracks."""
        skipped = {(question.source, question.track_id) for question, _ in self._skips}
        waiting = self._review.waiting(answers)
        return [q for q in waiting if q.is_random or (q.source, q.track_id) not in skipped]

    def _question(self, excerpt_id: str) -> Question:
        """Give an excerpt's question as the page asks it: as a follow-up, or in the sample."""
        answers, source = self._review.answers, self._row(excerpt_id)["source"]
        asked = (each for each in self._waiting(answers) if each.excerpt_id == excerpt_id)
        return next(asked, None) or self._review.samples[source].question(answers, excerpt_id)

    def _last_answer(self, answers: Answers) -> Question | None:
        """Give the question that was answered last, among the sources under review."""
        own = (each for each in reversed(answers.answered()) if each.source in self._review.samples)
        return next(own, None)

    def _last_step(self, answers: Answers) -> Question | None:
        """Give the question of the listener's latest step. It has no answer if that was a skip."""
        last = self._last_answer(answers)
        return self._skips[-1][0] if self._skips and self._skips[-1][1] == last else last


def _name_of(step: Question) -> str:
    """Name an answer or a skip, so that a tab can say which one it means to take back."""
    return f"{step.heard or 'skip'} {step.excerpt_id}"
