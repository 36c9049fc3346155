"""The one rule that says which source a stem's name means.

It serves stem sets, labelled songs, references, estimates and a model's outputs. A stem goes to
the source of its own name, or else to the one that is named after its instrument or family in
`stem_words`, or else to the rest. A source is the sum of the stems that go to it.
"""

from collections.abc import Collection, Sequence
from typing import Any

from datasets_catalog.labelled.stem_names import Term, deciding_terms, plain_name, split_words
from datasets_catalog.labelled.stem_words import BACKING, CLICK, FAMILIES, MIX, SYNONYMS

DEFAULT_SOURCES = ("drums", "bass", "other", "vocals")
REST_SOURCES = ("other", BACKING)
"""A source with one of these names takes every instrument that is not a source itself."""
_SOURCE_BY_SYNONYM = {word: source for source, words in SYNONYMS.items() for word in words.split()}


def source_of(name: str, sources: Sequence[str]) -> str | None:
    """Give the source that holds a stem such as "backing_vocals" or "piano", if any does."""
    return _own_source(name, sources) or rest_of(sources)


def term_source(term: Term, sources: Sequence[str]) -> str | None:
    """Give the source that is named after a term, or else its instrument, or else its family.

    For "rhodes" that is a source called `rhodes`, `piano` or `keys`, if there is one.
    """
    by_name = {_standard_name(source): source for source in sources}
    kinds = (term.text, term.instrument, FAMILIES.get(term.instrument, term.instrument))
    names = (name for kind in kinds for name in (_standard_name(kind), f"{kind}s"))
    return next((by_name[name] for name in names if name in by_name), None)


def rest_of(sources: Collection[str]) -> str | None:
    """Give the source that takes whatever the others do not, such as `other` or `no_drums`."""
    rests = [s for s in sources if _standard_name(s) == "other" or _is_complement(s)]
    return min(rests, key=lambda source: not source.startswith("no_"), default=None)


def typed_source(text: str, sources: Sequence[str]) -> str | None:
    """Give the source that a user's word names as a whole: "Vocals" or "vox", but not "kick"."""
    name = plain_name(text)
    for source in sources:
        is_synonym = source != BACKING and _standard_name(text) == _standard_name(source)
        if is_synonym or name in (plain_name(source), plain_name(source).removesuffix("s")):
            return source
    return None


def standard_names(sources: Sequence[str]) -> tuple[str, ...]:
    """Give the names by which sources are compared: `Vox, Inst` is `vocals, accompaniment`.

    Of two sources, `other` is all but the first: `accompaniment` beside `vocals`, and `no_drums`
    beside `drums`.
    """
    names = [_standard_name(source) for source in sources]
    if len(names) == 2 and names.count("other") == 1:
        rest = names.index("other")
        if not (target := names[1 - rest]).startswith(("no_", BACKING)):
            names[rest] = _standard_name(f"no_{target}")
    return tuple(names if len(set(names)) == len(names) else sources)


def matching_sources(have: Sequence[str], wanted: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """Give, for each wanted source that `have` can make, the places of the stems that sum to it.

    Once every other wanted source is found, what is left belongs to the wanted rest: guitar and
    piano to `other`, or drums, bass and other to `accompaniment`.
    """
    stems, names = standard_names(have), standard_names(wanted)
    if any(stem.startswith("no_") for stem in stems):  # beside no_kick, kick is not all the drums
        owners = [stem if stem in names else None for stem in stems]
    else:
        owners = [_own_source(stem, names) for stem in stems]
    rest = rest_of(names)
    if set(names) - set(owners) <= {rest}:
        owners = [owner or rest for owner in owners]
    places = {name: tuple(i for i, owner in enumerate(owners) if owner == name) for name in names}
    pairs = zip(wanted, names, strict=True)
    return {source: places[name] for source, name in pairs if places[name]}


def stems_among(names: Collection[str], sources: Sequence[str] = ()) -> list[str]:
    """Choose, by their names, those of a song's files that add up to its mixture.

    Mixes and clicks go. A file such as `instrumental` or `no_drums` takes the place of the
    instruments that it holds, unless there is an `other`, or one of them is among `sources`.
    """
    complements = [name for name in names if _is_complement(name)]
    stems = {name for name in names if name in sources or not _is_mix(name)} - set(complements)
    for complement in complements:
        lacking = complement.removeprefix("no_") if complement.startswith("no_") else "vocals"
        held = {name for name in stems if instruments_in(name) and not _own_source(name, [lacking])}
        if complement == BACKING:  # as a name for the rest, it may stand beside any sources
            held &= {"other"}
        if not (held and "other" in stems) and held.isdisjoint(sources):
            stems = stems - held | {complement}
            break
    return [name for name in names if name in stems]


def instruments_in(name: str) -> set[str]:
    """Give the instruments that the vocabulary finds in a name."""
    return {term.instrument for term in deciding_terms(split_words(name))}


def are_source_names(sources: Any) -> bool:
    """Tell whether a value is a list of distinct names that are safe to use as file names."""
    return (
        isinstance(sources, list | tuple)
        and all(isinstance(name, str) and name.strip(".") for name in sources)
        and not set("".join(sources)) & set("/\\:\0")
        and 0 < len(sources) == len({name.casefold() for name in sources})
    )


def _standard_name(name: str) -> str:
    """Spell one name in lower case, with "vox" as "vocals" and so on."""
    return _SOURCE_BY_SYNONYM.get(plain_name(name)) or "_".join(
        name.casefold().replace("-", " ").split()
    )


def _own_source(name: str, sources: Sequence[str]) -> str | None:
    """Give the source that has a stem's name, or the only one that its words point to."""
    if same := [source for source in sources if _standard_name(source) == _standard_name(name)]:
        return name if name in same else same[0]
    terms = [] if _is_complement(name) else deciding_terms(split_words(name))
    found = {term_source(term, sources) for term in terms}
    return found.pop() if len(found) == 1 else None


def _is_complement(name: str) -> bool:
    """Tell whether a name means all but one source, as `no_drums` and `instrumental` do."""
    name = _standard_name(name)
    return name.startswith("no_") or instruments_in(name) == {BACKING}


def _is_mix(name: str) -> bool:
    """Tell whether a name means a mix of a song's stems, or a click."""
    return bool(found := instruments_in(name)) and found <= {MIX, CLICK}
