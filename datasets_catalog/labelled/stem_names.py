"""Tell a raw stem's instrument from its name."""

import difflib
import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from datasets_catalog.labelled import stem_words
from datasets_catalog.labelled.stem_words import BACKING, CLICK, MIX

Words: TypeAlias = tuple[str, ...]

_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_LONGEST_PHRASE = 3
_LONGEST_COMPOUND = 40
_NAMED = 0


@dataclass(frozen=True)
class Term:
    """A word or phrase of the vocabulary. Within a name, the lowest rank decides."""

    text: str
    instrument: str
    rank: int


def _unaccented(text: str) -> str:
    """Spell text without accents or ligatures."""
    letters = unicodedata.normalize("NFKD", text.replace("œ", "oe").replace("ß", "ss"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


_TIERS = (stem_words.NAMES, *stem_words.KINDS, *stem_words.HINTS, stem_words.ALONE)
_TERMS = {
    entry.replace("+", ""): Term(entry.replace("+", " "), instrument, rank)
    for rank, tier in enumerate(_TIERS)
    for instrument, entries in tier.items()
    for entry in _unaccented(entries).split()
}
_ALONE = len(_TIERS) - 1
_QUALIFIERS = frozenset(stem_words.QUALIFIERS.split())
_CONTAINERS = frozenset(stem_words.CONTAINERS.split())
_VOCABULARY = frozenset(_TERMS) | _QUALIFIERS
_LONG_WORDS = sorted(word for word in _TERMS if len(word) >= 7)


def plain_name(name: str) -> str:
    """Spell a name in lower case, without accents, and with underscores between its words."""
    return "_".join(re.findall(r"[^\s_()-]+", _unaccented(name).casefold()))


def split_words(name: str) -> Words:
    """Split "03_ElecGtr1DT" into ("elec", "gtr", "dt"). Only drum machines' numbers stay."""
    words: list[str] = []
    for run in re.findall(r"\d+|[^\W\d_]+", re.sub(r"[+&]", " and ", _unaccented(name))):
        if _listed(run.casefold()):  # "BVs", "HiHat" and "808" stay whole
            words.append(run.casefold())
        elif not run.isdigit():
            words += _CAMEL_CASE.sub(" ", run).casefold().split()
    return tuple(words)


def _listed(word: str) -> str | None:
    """Give the vocabulary's spelling of a word, which may be in the plural or spell ä as ae."""
    forms = (word, word.removesuffix("s"), re.sub(r"(?<=[shxrnz])es$", "", word))
    for form in (*forms, re.sub(r"(?<=[aou])e", "", word)):
        if form in _VOCABULARY and (form == word or len(form) > 1):
            return form
    return None


@functools.lru_cache(maxsize=4096)
def _split_compound(word: str) -> Words | None:
    """Split a word into listed words with nothing left over, so that "tomato" holds no tom."""
    if listed := _listed(word):
        return (listed,)
    if len(word) > _LONGEST_COMPOUND:
        return None
    for cut in range(len(word) - 1, 1, -1):
        head, tail = word[:cut], word[cut:]
        # Short pieces make up too many words by chance: "re" + "st", "hat" + "red".
        if max(len(head), len(tail)) < 3 or (len(tail) == 1 and tail not in "lr"):
            continue
        if head in _VOCABULARY and (rest := _split_compound(tail)):
            return (head, *rest)
    return None


def _spell_out(word: str) -> Words:
    """Turn a word into the vocabulary's words, or else leave it as it is.

    A compound is split, or cut to its head ("Westerngitarre"), and a slight misspelling is mended.
    """
    if pieces := _split_compound(word):
        return pieces
    if not 8 <= len(word) <= _LONGEST_COMPOUND:
        return (word,)
    heads = [head for head in _LONG_WORDS if word.endswith(head) and _TERMS[head].rank == _NAMED]
    if heads:
        return (max(heads, key=len),)
    return tuple(difflib.get_close_matches(word, _LONG_WORDS, n=1, cutoff=0.93)) or (word,)


def _scan(words: Words) -> tuple[list[Term], list[str]]:
    """Find the terms in a name, longest phrase first, and the words that are not listed."""
    rest = [piece for word in words for piece in _spell_out(word)]
    terms, unknown = [], []
    while rest:
        for length in range(min(_LONGEST_PHRASE, len(rest)), 0, -1):
            term = _TERMS.get(_listed("".join(rest[:length])) or "")
            # Single letters do not join up: "B S" is no bass.
            if term and (length == 1 or len(term.text) > 3):
                terms.append(term)
                break
        else:
            if rest[0] not in _QUALIFIERS and not (len(rest[0]) == 1 and rest[0].isascii()):
                unknown.append(rest[0])
        del rest[:length]
    return terms, unknown


def deciding_terms(words: Words, folder_words: Words = ()) -> list[Term]:
    """Find the strongest terms in a file's name. They may disagree, and there may be none.

    The sub-folders that the file is in count too, unless its own name names an instrument.
    """
    terms, unknown = _scan(words)
    if not any(term.rank == _NAMED for term in terms):
        terms += _scan(folder_words)[0]
    best = min((term.rank for term in terms), default=_ALONE)
    terms = [term for term in terms if term.rank == best]
    if best == _ALONE:
        order = list(stem_words.ALONE)
        return [] if unknown else sorted(terms, key=lambda term: order.index(term.instrument))[:1]
    return terms


def is_part_folder(name: str, parent_name: str) -> bool:
    """Tell whether a folder is named as a part of a song ("Drums", "Audio Files")."""
    words = without_titles(name, [parent_name])
    terms, unknown = _scan(words)
    is_container = bool(words) and all(_listed(word) in _CONTAINERS for word in words)
    # "Track 1" is a song.
    return not unknown and (bool(terms) or (is_container and words != ("track",)))


def without_song_name(names: Sequence[str], song_names: Sequence[str]) -> list[Words]:
    """Split the names of a song's files into words, without the song's and the artist's name.

    Those are known from `song_names` ("Artist - Title"), and as what all files start or end with.
    """
    files = _without_shared_start([without_titles(name, song_names) for name in names])
    return [words[::-1] for words in _without_shared_start([w[::-1] for w in files], step=-1)]


def without_titles(name: str, song_names: Sequence[str]) -> Words:
    """Split one name into words, and drop those of its song's and artist's names.

    Each title goes once, so that the song "Bass" keeps the second word of "Bass_Bass".
    """
    fields = (f for song in song_names for f in (song, *re.split(r"\s[-–—]\s|[_()\[\]]", song)))
    titles, words = {"".join(split_words(field)) for field in fields}, split_words(name)
    for title in sorted(titles, key=lambda title: (-len(title), title)):
        spans = itertools.combinations(range(len(words) + 1), 2)
        if span := next(((i, j) for i, j in spans if "".join(words[i:j]) == title), None):
            words = words[: span[0]] + words[span[1] :]
    return words


def _without_shared_start(files: list[Words], step: int = 1) -> list[Words]:
    """Drop the words that all of a song's stems start with, which are taken to be its title.

    To drop a shared ending, give each name's words in reverse, and `step` -1.
    """
    kinds = {words: {term.instrument for term in deciding_terms(words[::step])} for words in files}
    stems = [words for words in files if words and kinds[words].isdisjoint((MIX, CLICK, BACKING))]
    if len(set(stems)) < 2:
        return files
    columns = itertools.takewhile(lambda column: len(set(column)) == 1, zip(*stems, strict=False))
    shared = tuple(column[0] for column in columns)
    remainders = [words[len(shared) :][::step] for words in stems]
    # In "Gtr L" and "Gtr R", or "Bass Drum" and "Bass Guitar", the shared word is no title.
    if not any(any(_scan(words)) for words in remainders) or (
        len(shared) == 1 and all(_listed("".join(words[:2][::step])) for words in stems)
    ):
        return files
    # Nor is it in "Vox" and "Vox Tom", or in "Synth Lead" and "Synth Pad".
    if len(shared) == 1 and (terms := _scan(shared)[0]):
        is_needed = not all(any(_scan(words)) for words in remainders)
        if not all(remainders) or (is_needed and terms[0].rank != _NAMED):
            return files
    return [words[len(shared) :] if words[: len(shared)] == shared else words for words in files]
