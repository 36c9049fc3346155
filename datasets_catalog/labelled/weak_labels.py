"""Weak labels: stretches of a track in which a source is known to be present or absent."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from datasets_catalog.audio.decoding import AudioReader
from datasets_catalog.audio.listing import is_audio_name
from datasets_catalog.base.errors import AudioError, DataError, did_you_mean
from datasets_catalog.base.files import respelt
from datasets_catalog.base.units import Seconds
from datasets_catalog.base.user_text import (
    PATH_TITLES,
    SOURCE_TITLES,
    Row,
    fold,
    read_table,
    read_user_text,
    trim,
)
from datasets_catalog.labelled.sources import typed_source

logger = logging.getLogger(__name__)

_COLUMNS = {
    "path": PATH_TITLES,
    "source": SOURCE_TITLES,
    "start": ("starts", "starttime", "startsec", "begin", "from", "onset"),
    "end": ("ends", "endtime", "endsec", "stop", "to", "offset"),
    "present": ("presence", "ispresent", "active"),
}
_YES = "1 1.0 true t yes y on present active wahr ja vrai oui verdadero sí si vero"
_NO = "0 0.0 false f no n off absent silent tacet falsch nein faux non falso"
_PRESENCE = dict.fromkeys(_YES.split(), True) | dict.fromkeys(_NO.split(), False)
_TIME = re.compile(
    r"(?:(?:(\d{1,3}):)?(\d{1,4}):)?(\d{1,7}(?:\.\d*)?|\.\d+)(e[+-]?0?\d)? ?(?:s|secs?)?"
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_GROUPED_WITH_DECIMALS = re.compile(r"[1-9]\d{0,2}([., ])\d{3}(?!\1)[.,]\d+")
_AUDACITY_LINE = re.compile(r"(-?[\d.][\d.,:eE+-]*)\s+(-?[\d.][\d.,:eE+-]*)(?:\s+(.*))?")
_NEGATED = re.compile(r"(?:(?:no|not|without|silent)\b|[-!])[ _:-]*(.+)")
_STATED = re.compile(r"(.+?)[ :=]+(\S+)")


@dataclass(frozen=True)
class WeakLabel:
    """A statement that `source` plays, or rests, from `start_s` to `end_s` of the file `audio`."""

    audio: Path
    source: str
    start_s: Seconds
    end_s: Seconds
    present: bool


def read_weak_labels(path: Path, sources: Sequence[str]) -> list[WeakLabel]:
    """Read the distinct labels in a CSV, an Audacity label file or a folder of them."""
    rows: dict[WeakLabel, Row] = {}
    for file in label_files(path):
        read = _read_audacity if _label_format(file) == "audacity" else _read_csv
        for label, row in read(file, sources):
            rows.setdefault(label, row)
    if not rows:
        raise DataError(
            f"{path} holds no weak label: expected a CSV of {', '.join(_COLUMNS)}, or Audacity "
            'label files with labels such as "no vocals", each beside its audio file.'
        )
    _refuse_contradictions(rows)
    return list(rows)


def label_files(path: Path) -> list[Path]:
    """List the files that `read_weak_labels` reads, which in a folder are those with labels."""
    if not path.exists():
        raise DataError(f"{path} does not exist: give a file of weak labels, or a folder of them.")
    if not path.is_dir():
        return [path]
    return [
        file
        for file in sorted(path.rglob("*"))
        if file.is_file()
        and not any(part.startswith(".") for part in file.relative_to(path).parts)
        and _holds_labels(file)
    ]


def _holds_labels(file: Path) -> bool:
    """Tell whether a file in a folder of labels is one: any table, or text that reads as labels."""
    try:
        suffix = file.suffix.lower()
        return suffix in (".csv", ".tsv") or (suffix == ".txt" and _label_format(file) is not None)
    except DataError as error:
        logger.warning("Passed over: %s", error)
        return False


def _label_format(file: Path) -> Literal["table", "audacity"] | None:
    """Tell from a file's first lines which of the two forms of labels it holds, if either."""
    lines = [_joined_cells(line) for line in read_user_text(file).split("\n") if line.strip()][:30]
    has_header = any({"source", "present"} <= set(re.findall(r"\w+", line)) for line in lines)
    if has_header or file.suffix.lower() == ".csv":
        return "table"
    return "audacity" if any(map(_AUDACITY_LINE.fullmatch, lines)) else None


def _joined_cells(line: str) -> str:
    """Join a line's cells with spaces, in lower case, whichever separator it was saved with."""
    separator = next((mark for mark in "\t;" if mark in line[:30]), None)
    if separator is None and re.match(r"[\d.:]+,[\d.:]+,\s*\"?[^\W\d]", line):
        separator = ","
    cells = line.split(separator, 2) if separator else [line]
    return fold(" ".join(trim(cell) for cell in cells))


def _read_csv(file: Path, sources: Sequence[str]) -> Iterator[tuple[WeakLabel, Row]]:
    """Yield each label of a table, with its row."""
    rows = read_table(file, _COLUMNS)
    decimal_mark = _decimal_mark(rows)
    for row in rows:
        if empty := [name for name, cell in row.cells.items() if not cell]:
            raise row.error(f"no value for {', '.join(empty)}. Fill it in, or delete the row.")
        name, source_text, presence = (row.cells[key] for key in ("path", "source", "present"))
        if (audio := _find_audio(file.parent, name)) is None:
            raise row.error(
                f"there is no audio file {name!r}. A relative path starts at {file.parent}."
            )
        if (source := typed_source(source_text, sources)) is None:
            raise row.error(
                f"{source_text!r} is not one of the sources ({', '.join(sources)})."
                + did_you_mean(source_text, sources)
            )
        if (present := _PRESENCE.get(fold(presence))) is None:
            raise row.error(f"present is {presence!r}: write yes or no (or 1 or 0).")
        yield WeakLabel(audio, source, *_span(row, audio, decimal_mark), present), row


def _find_audio(folder: Path, name: str) -> Path | None:
    """Find the file that a cell names, in any letter case, Unicode form or spacing."""
    typed = os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111 - "~mix.wav" is no error
    path = respelt(folder.absolute() / typed) or respelt(folder.absolute() / fold(typed))
    return path.resolve() if path and path.is_file() else None


def _read_audacity(file: Path, sources: Sequence[str]) -> Iterator[tuple[WeakLabel, Row]]:
    """Yield each label of an Audacity file, with its line, and warn of those about no source."""
    audio = _audio_beside(file)
    rows = list(_audacity_rows(file))
    decimal_mark = _decimal_mark(rows)
    unrelated = []
    for row in rows:
        statements = _statements(row, sources)
        if not statements:
            unrelated.append(f"{row.cells['label']!r} (line {row.line})")
        for source, present in statements:
            yield WeakLabel(audio, source, *_span(row, audio, decimal_mark), present), row
    if unrelated:
        logger.warning("%s: passed over labels that name no source: %s", file, ", ".join(unrelated))


def _audacity_rows(file: Path) -> Iterator[Row]:
    """Yield the start, end and text of each line of an Audacity label file."""
    for line, raw in enumerate(read_user_text(file).split("\n"), start=1):
        text = _joined_cells(raw)
        if match := _AUDACITY_LINE.fullmatch(text):
            start, end, label = match.groups("")
            yield Row(file, line, {"start": start, "end": end, "label": label})
        # Audacity writes a label's frequency range on a line that starts with a backslash.
        elif text and not text.startswith(("\\", "# ")):
            problem = f"{text[:60]!r} is not a start, an end and a label, separated by tabs."
            if re.match(r"-?\d|.*[\t;]\d", raw.strip()):
                raise Row(file, line, {}).error(problem)
            logger.warning("%s, line %d is passed over: %s", file, line, problem)


def _audio_beside(file: Path) -> Path:
    """Find an Audacity file's audio: Song.txt and Song.mp3.txt both belong to Song.mp3."""
    audio = [path for path in sorted(file.parent.iterdir()) if is_audio_name(path.name)]
    found = [path for path in audio if fold(file.stem) in (fold(path.stem), fold(path.name))]
    if not found:
        raise DataError(
            f"{file} has no audio file of the same name beside it, such as {file.stem}.wav: "
            "rename or move the label file."
        )
    if len(found) > 1:
        raise DataError(
            f"{file} could belong to {' or '.join(path.name for path in found)}: "
            f"name it after one in full, as {found[0].name}{file.suffix}."
        )
    return found[0].resolve()


def _statements(row: Row, sources: Sequence[str]) -> list[tuple[str, bool]]:
    """Parse a label such as "no drums, no bass" into pairs of a source and its presence."""
    label = fold(row.cells["label"])
    clauses = [part.strip(" .") for part in re.split(r"[,;+&/]|\band\b", label) if part.strip(" .")]
    read = [_statement(clause, sources) for clause in clauses]
    statements = [statement for statement in read if statement]
    if len(statements) < len(clauses):
        words = re.findall(r"[^\W_]+", label)
        is_misspelt = any(map(_NEGATED.fullmatch, clauses))
        if is_misspelt or any(typed_source(word, sources) for word in words):
            raise row.error(
                f"the label {row.cells['label']!r} is not clear. Write a source alone or after "
                f'"no"; the sources are {", ".join(sources)}.'
            )
    elif clauses and _NEGATED.fullmatch(clauses[0]):
        for clause in clauses[1:]:
            if typed_source(clause, sources):
                raise row.error(
                    f'in {row.cells["label"]!r}, "no" may or may not cover {clause}: '
                    f'write "no {clause}" or "{clause} present".'
                )
    return statements


def _statement(clause: str, sources: Sequence[str]) -> tuple[str, bool] | None:
    """Parse one clause, such as "no drums" or "bass: absent", unless it names no source."""
    readings = []
    for text in (clause, clause.replace("_", " ")):
        if negated := _NEGATED.fullmatch(text):
            readings.append((negated[1], False))
        elif (stated := _STATED.fullmatch(text)) and stated[2] in _PRESENCE:
            readings.append((stated[1], _PRESENCE[stated[2]]))
    for name, present in readings or [(clause, True)]:
        # Without this, "vocals?" would pass for "vocals".
        if re.fullmatch(r"[\w -]+", name) and (source := typed_source(name, sources)):
            return source, present
    return None


def _decimal_mark(rows: Sequence[Row]) -> str:
    """Tell from all the times in a file whether its decimal mark is a comma or a point."""
    times = [row.cells[column] for row in rows for column in ("start", "end")]
    clear = (time for time in times if not _GROUPED.fullmatch(time))
    return "," if any(time.rfind(",") > time.rfind(".") for time in clear) else "."


def _span(row: Row, audio: Path, decimal_mark: str) -> tuple[Seconds, Seconds]:
    """Read a label's start and end, and refuse times that a spreadsheet has turned into hours."""
    start_s, end_s = (_seconds(row, column, decimal_mark) for column in ("start", "end"))
    if end_s <= start_s:
        raise row.error(
            f"the end, {row.cells['end']}, is not after the start, {row.cells['start']}. "
            "A label needs a stretch of time."
        )
    if re.fullmatch(r"\d+:\d\d:00", row.cells["end"]):  # a spreadsheet saves 1:30 as 01:30:00
        with suppress(AudioError), AudioReader(audio) as reader:
            # A header's length is an estimate, and the mistake in question is sixtyfold.
            if end_s > 2 * (reader.claimed_duration_s or end_s):
                raise row.error(
                    f"{row.cells['end']} is hours, minutes and seconds, which is past the end of "
                    f"{audio.name}. If a spreadsheet made it from m:ss, write the times in seconds."
                )
    return start_s, end_s


def _seconds(row: Row, column: str, decimal_mark: str) -> Seconds:
    """Parse a cell that holds seconds, m:ss or h:mm:ss."""
    text = fold(row.cells[column])
    if (grouped := _GROUPED.fullmatch(text)) and grouped[1] != decimal_mark:
        raise row.error(
            f"the {column}, {text}, may have a decimal mark or a thousands separator: "
            f"write {text}0 or {text.replace(grouped[1], '')}."
        )
    if grouped := _GROUPED_WITH_DECIMALS.fullmatch(text):
        text = text.replace(grouped[1], "")
    if match := _TIME.fullmatch(text.replace(",", ".")):
        hours, minutes = int(match[1] or 0), int(match[2] or 0)
        seconds = float(match[3] + (match[4] or ""))
        if not (match[2] and seconds >= 60) and not (match[1] and minutes >= 60):
            return round(3600 * hours + 60 * minutes + seconds, 6)
    raise row.error(
        f"the {column}, {row.cells[column]!r}, is no time: write seconds (83.5) or m:ss (1:23.5)."
    )


def _refuse_contradictions(rows: dict[WeakLabel, Row]) -> None:
    """Raise if two labels have one source both present and absent at the same time."""
    longest: dict[tuple[Path, str, bool], WeakLabel] = {}
    for label in sorted(rows, key=lambda label: label.start_s):
        opposite = longest.get((label.audio, label.source, not label.present))
        if opposite and opposite.end_s > label.start_s:
            raise rows[label].error(
                f"{label.source} in {label.audio.name} is both present and absent from "
                f"{label.start_s:g} to {min(label.end_s, opposite.end_s):g} s; the other label is "
                f"in {rows[opposite].place}. Shorten or delete one of them."
            )
        key = (label.audio, label.source, label.present)
        longest[key] = max(longest.get(key, label), label, key=lambda label: label.end_s)
