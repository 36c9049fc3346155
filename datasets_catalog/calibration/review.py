"""Draw a sample of the mined excerpts for a listener, act on the answers, and sum them up."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from datasets_catalog.base.errors import MissingStageError, UsageError, did_you_mean
from datasets_catalog.base.workspace import Workspace
from datasets_catalog.calibration.answers import (
    Answers,
    Heard,
    Question,
    changing_answers,
    heard_purity,
    least_answers,
    raised_threshold,
)
from datasets_catalog.catalog.reader import Catalog
from datasets_catalog.catalog.verdicts import drop_rejected
from datasets_catalog.ingest.thresholds import Estimate, Thresholds

_NOTE = "heard in tacet review"
_COLUMNS = [
    *("excerpt_id", "run_id", "track_id", "source", "path", "start_s", "duration_s"),
    *("p_min", "threshold", "detector_id", "audio_path", "audio_start", "audio_gain"),
]


class Sample:
    """A simple random sample of one source's excerpts, and the runs that a yes makes suspect.

    Every excerpt has the same chance, so the share of no is an unbiased purity wherever the
    listener stops. The order follows from a hash of each excerpt's id: a larger sample goes on
    from a smaller one, and new tracks take their fair place in it.
    """

    def __init__(self, source: str, excerpts: pd.DataFrame, curve_id: str, seed: int = 0) -> None:
        """Shuffle `excerpts`, which has each one's run as `run_start_s` and `run_duration_s`."""
        self.source, self.curve_id = source, curve_id
        self.drawn: list[str] = []
        """The excerpts that the last `draw` chose."""
        keys = pd.util.hash_pandas_object(f"{seed} " + excerpts["excerpt_id"], index=False)
        track_runs = excerpts.groupby("track_id")["run_start_s"].transform("nunique")
        shuffled = excerpts.assign(track_runs=track_runs).iloc[keys.to_numpy().argsort()]
        self.excerpts = shuffled.set_index("excerpt_id", drop=False)
        # A run is judged by the excerpt that the miner was least sure of.
        least_sure = shuffled.sort_values("p_min").drop_duplicates(["track_id", "run_start_s"])
        self._runs = least_sure.sort_values("run_start_s").set_index("track_id")

    def question(self, answers: Answers, excerpt_id: str) -> Question:
        """Give an excerpt's question as it was first asked, or anew if the miners have changed."""
        asked = answers.questions.get(excerpt_id)
        if asked and asked.curve_id == self.curve_id:
            return asked
        row = self.excerpts.loc[excerpt_id].to_dict()
        known = {"source": self.source, "curve_id": self.curve_id, "is_random": False}
        return Question.model_validate(row | known | {"heard": asked and asked.heard})

    def draw(self, answers: Answers, size: int) -> None:
        """Choose `size` excerpts at random, and note their questions in `answers`.

        A larger sample of the same excerpts stays on record, so all its answers go on counting.
        """
        order, earlier = self.excerpts.index, answers.samples.get(self.source, [])
        self.drawn = order[:size].tolist()
        is_larger = len(earlier) > size and order[: len(earlier)].tolist() == earlier
        answers.samples[self.source] = earlier if is_larger else self.drawn
        for excerpt_id in answers.samples[self.source]:
            asked = answers.questions[excerpt_id] = self.question(answers, excerpt_id)
            asked.threshold = min(asked.threshold, float(self.excerpts.at[excerpt_id, "threshold"]))
            asked.is_random |= not asked.heard
        self.count_in_turn(answers)

    def count_in_turn(self, answers: Answers) -> None:
        """Let a sampled excerpt that was answered as a follow-up count, once its turn has come.

        Follow-ups are mostly yeses, so counting them early would bias an unfinished review.
        """
        for excerpt_id in answers.samples.get(self.source, []):
            if not (asked := answers.questions[excerpt_id]).heard:
                return
            asked.is_random = True

    def unanswered(self, answers: Answers) -> list[Question]:
        """List the drawn questions that have no answer yet, in their random order."""
        asked = (answers.questions[excerpt_id] for excerpt_id in self.drawn)
        return [each.model_copy(update={"is_random": True}) for each in asked if not each.heard]

    def follow_ups(self, answers: Answers) -> list[Question]:
        """List a question for each unjudged run of the tracks with a yes, the latest track first.

        None of them counts in the purity, though one that was drawn too will in its turn.
        """
        answered, waiting = answers.answered(self.source), []
        for track in dict.fromkeys(a.track_id for a in reversed(answered) if a.heard == "yes"):
            judged = [a for a in answered if a.track_id == track]
            runs = self._runs.loc[self._runs.index.intersection([track])]
            for excerpt_id, start_s in runs[["excerpt_id", "start_s"]].values:
                # A higher threshold leaves pieces of the run that was judged.
                if not any(0 <= start_s - a.run_start_s < a.run_duration_s for a in judged):
                    question = self.question(answers, excerpt_id)
                    waiting.append(question.model_copy(update={"is_random": False}))
        return waiting


@dataclass(frozen=True)
class Finding:
    """What a listener's answers say of one source's excerpts."""

    purity: Estimate | None
    """The purity of D_i as it was mined, so with the runs that the answers have rejected."""
    n_answers: int
    """How many answers of yes or no the purity comes from."""
    n_unsure: int
    chose_threshold: bool
    """Whether some of those answers also chose the threshold that the catalog was mined at."""
    must_extract: bool
    """Whether the answers ask for a higher threshold than the catalog was mined at."""
    consequences: list[str]
    """Sentences on what the answers have changed, or will change."""

    def to_json(self) -> dict[str, Any]:
        """Give the purity, the ends of its interval and the number of answers."""
        purity = self.purity
        ends = {"low": purity.low, "high": purity.high} if purity else {"low": 0.0, "high": 1.0}
        return {"purity": purity and purity.value, **ends, "answers": self.n_answers}


class Review:
    """A listener's review of a workspace's excerpts. Each answer is saved and applied at once."""

    def __init__(
        self,
        workspace: Workspace,
        calibrated: Thresholds | None,
        precision: float,
        overridden: Collection[str],
        source: str | None = None,
        seed: int = 0,
    ) -> None:
        """Read the excerpts of `source`, or of every source.

        Answers raise the `calibrated` thresholds towards `precision`, except those of the sources
        that the user's settings have `overridden`.
        """
        self.workspace, self.catalog = workspace, Catalog(workspace.root)
        self._precision, self._overridden = precision, overridden
        rows = self.catalog.excerpts(columns=_COLUMNS, rejected=True).astype({"source": str})
        runs = self.catalog.runs(columns=["run_id", "start_s", "duration_s"], rejected=True)
        runs = runs.rename(columns={"start_s": "run_start_s", "duration_s": "run_duration_s"})
        rows = rows.merge(runs, on="run_id").sort_values(["track_id", "start_s"])
        groups = {str(name): own for name, own in rows.groupby("source")}
        order = [*(calibrated.sources if calibrated else ()), *groups]
        self._mined = {name: groups[name] for name in order if name in groups}
        miner_id = next(iter(rows["detector_id"]), "")
        self._calibrated = calibrated if calibrated and calibrated.detector_id == miner_id else None
        # What the review itself has rejected stays in, so that no answer changes the sample.
        verdicts = self.catalog.verdicts().loc[lambda each: each["note"] != _NOTE]
        self.samples: dict[str, Sample] = {}
        for name in [source.casefold()] if source else self._mined:
            if name not in self._mined:
                raise UsageError(
                    f"There are no excerpts without {name}; the catalog has them for "
                    f"{', '.join(self._mined) or 'no source'}.{did_you_mean(name, self._mined)}"
                )
            curve = self._calibrated.curve_id(name) if self._calibrated else miner_id
            self.samples[name] = Sample(
                name, drop_rejected(self._mined[name], verdicts), curve, seed
            )

    @property
    def answers(self) -> Answers:
        """The answers as they are saved at this moment."""
        return Answers.load(self.workspace)

    def row(self, excerpt_id: str) -> pd.Series | None:
        """Give the catalog's row of an excerpt, or None if it is not under review."""
        found = (s.excerpts for s in self.samples.values() if excerpt_id in s.excerpts.index)
        return next((excerpts.loc[excerpt_id] for excerpts in found), None)

    def question(self, answers: Answers, excerpt_id: str) -> Question | None:
        """Give an excerpt's question, also if the excerpt has left the catalog since then."""
        if (row := self.row(excerpt_id)) is None:
            return answers.questions.get(excerpt_id)
        return self.samples[row["source"]].question(answers, excerpt_id)

    def draw(self, size: int) -> None:
        """Draw `size` excerpts of each source, and save every question that is to be asked."""
        if not self.samples:
            raise MissingStageError("The catalog has no excerpts, so there is nothing to review.")
        with changing_answers(self.workspace) as answers:
            for sample in self.samples.values():
                sample.draw(answers, size)
                more = (each for each in sample.follow_ups(answers) if not self.is_drawn(each))
                answers.questions |= {each.excerpt_id: each for each in more}

    def is_drawn(self, question: Question) -> bool:
        """Say whether a question's excerpt is in the random sample that this review has drawn."""
        return question.excerpt_id in self.samples[question.source].drawn

    def waiting(self, answers: Answers) -> list[Question]:
        """List the open questions source by source: the follow-ups, then the rest of the sample."""
        samples = self.samples.values()
        return [q for each in samples for q in each.follow_ups(answers) + each.unanswered(answers)]

    def record(self, given: Sequence[tuple[Question, Heard | None]]) -> None:
        """Save answers. A yes rejects its run; None takes an answer back, and its rejection too.

        A question that has had another answer since it was read is refused, with the whole list.
        """
        with changing_answers(self.workspace) as answers, self.catalog.judging():
            for question, _ in given:
                if answers.questions.get(question.excerpt_id, question).heard != question.heard:
                    raise UsageError("Another review has just answered that excerpt: try again.")
            for question, heard in given:
                before = answers.questions.get(question.excerpt_id, question)
                answers.record(question, heard)
                if heard == "yes":
                    self.catalog.reject(_run_of(question), note=_NOTE)
                elif before.heard == "yes":
                    self.catalog.restore(_run_of(before), note=_NOTE)
                    for other in answers.answered(question.source):  # it may be in that run
                        if other.heard == "yes" and other.overlaps(before):
                            self.catalog.reject(_run_of(other), note=_NOTE)
            for sample in self.samples.values():
                sample.count_in_turn(answers)

    def findings(self) -> dict[str, Finding]:
        """Sum up the answers so far, for each source under review."""
        answers, verdicts = self.answers, self.catalog.verdicts()
        return {source: self._finding(source, answers, verdicts) for source in self.samples}

    def _finding(self, source: str, answers: Answers, verdicts: pd.DataFrame) -> Finding:
        """Sum up those answers to one source that are a random sample of today's excerpts too."""
        rows, curve, precision = self._mined[source], self.samples[source].curve_id, self._precision
        mined_at, tracks = float(rows["threshold"].iloc[0]), set(rows["track_id"].unique())
        drawn = (answers.questions[each] for each in answers.samples.get(source, []))
        answered = [each for each in drawn if each.heard and each.is_random]
        sample = [
            each
            for each in answered
            if each.curve_id == curve and each.track_id in tracks and each.is_fair_at(mined_at)
        ]
        n_unsure = sum(each.heard == "unsure" for each in sample)
        purity, n_answers = heard_purity(sample), len(sample) - n_unsure
        found = self._calibrated.sources.get(source) if self._calibrated else None
        raised = before = found.threshold if found and source not in self._overridden else None
        if before is not None:
            raised = raised_threshold(answers.answered(source), curve, before, precision)
        chose_threshold = before is not None and raised != before and before < mined_at
        must_extract = raised != before and (raised is None or raised > mined_at)
        chose_threshold &= any(each.threshold < mined_at for each in sample)

        kept, said = drop_rejected(rows, verdicts), []
        if len(kept) < len(rows):
            said.append(f"Rejections leave out {_loss_text(rows, kept)}.")
        if raised != before:
            said.append(_rise_text(kept, mined_at, raised, precision))
        elif n_unsure > (1 - precision) * len(sample):
            said.append(
                f"With {n_unsure} unsure, the answers cannot show that the threshold is high "
                "enough. Unsure excerpts stay in the catalog."
            )
        elif purity and purity.value < precision:
            if source in self._overridden:
                said.append(f"Answers cannot raise extraction.thresholds.{source}, which you set.")
            elif n_answers < (needed := least_answers(precision)):
                said.append(f"It takes {needed} answers of yes or no to raise the threshold.")
            elif before is not None:
                said.append("What the rejections leave needs no higher threshold.")
        if chose_threshold:
            said.append(
                "This purity comes from the answers that chose the threshold, so it is optimistic. "
                "A review with another --seed measures it afresh."
            )
        if answered and not sample:
            said.append("The excerpts have changed since these answers: review them again.")
        return Finding(purity, n_answers, n_unsure, chose_threshold, must_extract, said)


def _run_of(question: Question) -> dict[str, Any]:
    """Give a question's whole silent run, as a row that `Catalog.reject` takes."""
    span = {"start_s": question.run_start_s, "duration_s": question.run_duration_s}
    return {"track_id": question.track_id, "source": question.source, **span}


def _rise_text(kept: pd.DataFrame, mined_at: float, raised: float | None, precision: float) -> str:
    """Say what a threshold that the answers have raised does to the `kept` excerpts."""
    if raised is None:
        return (
            f"No threshold makes it {precision:.0%} pure, so `tacet extract` will stop mining it."
        )
    if raised <= mined_at:
        return f"The answers raised the threshold to {raised:.4f}."
    cost = _loss_text(kept, kept[kept["p_min"] >= raised])
    return (
        f"For {precision:.0%} purity the threshold rises from {mined_at:.4f} to {raised:.4f}, "
        f"which costs {cost}. `tacet extract` applies it."
    )


def _loss_text(before: pd.DataFrame, after: pd.DataFrame) -> str:
    """Say how many of the hours that some excerpts cover are lost, if only those `after` stay."""

    def hours(rows: pd.DataFrame) -> float:  # they are sorted by track and start
        gap_s = rows.groupby("track_id")["start_s"].diff().fillna(rows["duration_s"])
        return gap_s.clip(upper=rows["duration_s"]).sum() / 3600

    whole = hours(before)
    digits = 1 if whole >= 10 else 2 if whole >= 1 else 3
    return f"{whole - hours(after):.{digits}f} of {whole:.{digits}f} hours"
