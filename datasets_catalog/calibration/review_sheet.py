"""A review without a browser: the sample as a CSV with audio files, and its answers read back."""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from datasets_catalog.audio.writing import Encoding, write_audio
from datasets_catalog.base.errors import DataError, UsageError
from datasets_catalog.base.files import replacing
from datasets_catalog.base.progress import track
from datasets_catalog.base.units import SAMPLE_RATE
from datasets_catalog.base.user_text import Row, fold, read_table, write_spreadsheet
from datasets_catalog.calibration.answers import Heard, Question, changing_answers
from datasets_catalog.calibration.review import Review

log = logging.getLogger(__name__)

_HEADER = ["excerpt_id", "source", "path", "start_s", "audio", "heard"]
_READ = {"excerpt_id": ("excerptid", "excerpt", "id"), "heard": ("answer", "audible")}
_WORDS: dict[Heard, str] = {
    "yes": "yes y true t 1 1.0 1,0 1.00 heard present ja j oui si sí wahr vrai",
    "no": "no n false f 0 0.0 0,0 0.00 silent absent nein non falsch faux",
    "unsure": "unsure u ? ?? maybe unclear",
}
_MEANINGS = {word: heard for heard, words in _WORDS.items() for word in words.split()}
_MEANINGS |= {"not sure": "unsure", "don't know": "unsure", "not heard": "no"}


def write_sheet(review: Review, path: Path, size: int) -> None:
    """Draw a sample of `size` for each source, and write the excerpts that have no answer yet."""
    _check_replaceable(review, path)
    review.draw(size)
    # A follow-up that was drawn too keeps its place in the sample, so any first rows are random.
    questions = [q for q in review.waiting(review.answers) if q.is_random or not review.is_drawn(q)]
    rows, folder = [], path.with_name(f"{path.stem}-audio")
    for question in track(questions, "Writing the sample's audio"):
        row, name = review.row(question.excerpt_id), f"{question.excerpt_id}.flac"
        assert row is not None
        try:
            audio = review.catalog.audio(row)
        except DataError as error:
            log.warning("%s is left out: %s", question.excerpt_id, error)
            continue
        unclipped = audio / abs(audio).max(initial=1.0)
        write_audio(folder / name, [unclipped], SAMPLE_RATE, Encoding("flac"))
        cells = row["source"], row["path"], round(row["start_s"], 3), f"{folder.name}/{name}"
        rows.append([question.excerpt_id, *cells, ""])
    with replacing(path) as partial:
        write_spreadsheet(pd.DataFrame(rows, columns=_HEADER), partial)
    if rows:
        log.info(
            "%s has %d excerpts, with their audio in %s. Under `heard`, write yes if you hear the "
            "source, no if you do not, or unsure. Then read it back with --answers.",
            *(path, len(rows), folder),
        )
    else:
        log.warning("The whole sample has its answers, so the sheet is empty: raise --sample.")


def import_answers(review: Review, path: Path, size: int) -> None:
    """Record a sheet's answers.

    The sheet may have been written by a copy of this workspace. So a source that has no sample on
    record first gets the one that the copy drew.
    """
    given, drawn = _read_answers(review, path), review.answers.samples
    if undrawn := Counter(q.source for q, _ in given if q.source not in drawn):
        with changing_answers(review.workspace) as answers:
            for source in undrawn.keys() & review.samples.keys():
                review.samples[source].draw(answers, max(size, undrawn[source]))
        given = _read_answers(review, path)
    if not given:
        log.warning("%s has no answers: fill in its column `heard`.", path)
    review.record([(question, heard) for question, heard in given if question.heard != heard])
    if n_chosen := sum(not question.is_random for question, _ in given):
        log.info("%d answers are not of the random sample, so they count in no purity.", n_chosen)
    answers = review.answers
    if n_offered := sum(len(sample.follow_ups(answers)) for sample in review.samples.values()):
        log.info(
            "The tracks with a yes have %d more runs, which are suspect too. The next --sheet has "
            "one excerpt of each.",
            n_offered,
        )


def _check_replaceable(review: Review, path: Path) -> None:
    """Refuse to write the sheet over a folder, another file, or a sheet with unsaved answers."""
    if path.is_dir():
        raise UsageError(f"{path} is a folder: give --sheet the name of a CSV file.")
    if not (path.exists() and path.stat().st_size):
        return
    try:
        given = _read_answers(review, path)
    except DataError as error:
        raise UsageError(f"{path} exists, so give --sheet another name. {error}") from error
    if any(question.heard != heard for question, heard in given):
        raise UsageError(
            f"{path} holds answers that are not saved: read them with --answers first, or give "
            "--sheet another name."
        )


def _read_answers(review: Review, path: Path) -> list[tuple[Question, Heard]]:
    """Read a sheet's answers with their questions. One wrong row refuses the whole file."""
    answers, given = review.answers, dict[str, tuple[Question, Heard]]()
    for row, heard in _answered_rows(path):
        excerpt_id = row.cells["excerpt_id"]
        spellings = (review.question(answers, each) for each in (excerpt_id, excerpt_id.lower()))
        if (question := next(filter(None, spellings), None)) is None:
            raise row.error(
                f"this workspace has no excerpt {excerpt_id!r}. Keep the column excerpt_id as "
                "`tacet review --sheet` wrote it."
            )
        earlier = given.setdefault(question.excerpt_id, (question, heard))[1]
        if earlier != heard:
            raise row.error(f"{excerpt_id} is answered {heard} here, and {earlier} above.")
    return list(given.values())


def _answered_rows(path: Path) -> Iterator[tuple[Row, Heard]]:
    """Yield each row whose cell `heard` is filled in, with the answer that its word means."""
    for row in read_table(path, _READ):
        if not (word := fold(row.cells["heard"]).replace("’", "'")):
            continue
        if (heard := _MEANINGS.get(word) or _MEANINGS.get(word.rstrip(".!"))) is None:
            raise row.error(
                f"heard is {row.cells['heard']!r}. Write yes if the source is heard, no if it is "
                "not, or unsure; or leave the cell empty."
            )
        yield row, heard
