import pytest

from datasets_catalog.labelled.sources import matching_sources, source_of, stems_among


@pytest.mark.parametrize(
    ("have", "wanted", "expected"),
    [
        ("Instrumental Vocals", "vocals accompaniment", {"vocals": (1,), "accompaniment": (0,)}),
        ("vocals no_vocals", "other vocals", {"other": (1,), "vocals": (0,)}),
        ("vocals other", "drums bass other vocals", {"vocals": (0,)}),
        ("drums other", "vocals accompaniment", {}),
        ("drums other", "no_drums drums", {"no_drums": (1,), "drums": (0,)}),
        (
            "bass other vocals piano",
            "vocals bass other",
            {"vocals": (2,), "bass": (0,), "other": (1, 3)},
        ),
        ("bass other vocals", "drums other vocals", {"other": (1,), "vocals": (2,)}),
        ("drums vocals other", "drums bass", {"drums": (0,)}),
        ("Vox Inst", "vocals other", {"vocals": (0,), "other": (1,)}),
        (
            "lead_vocals backing_vocals kick snare keys",
            "drums vocals other",
            {"vocals": (0, 1), "drums": (2, 3), "other": (4,)},
        ),
        ("kick no_kick", "drums other", {}),
    ],
)
def test_sources_are_matched_by_name(have, wanted, expected):
    assert matching_sources(have.split(), wanted.split()) == expected


@pytest.mark.parametrize(
    ("name", "sources", "expected"),
    [
        ("Backing Vocals 2", "drums bass other vocals", "vocals"),
        ("percussion", "drums bass other vocals", "drums"),
        ("percussion", "drums percussion other", "percussion"),
        ("synth_bass", "drums bass other vocals", "bass"),
        ("bass clarinet", "drums bass other vocals", "other"),
        ("rhodes", "keys guitar other", "keys"),
        ("zurna", "vocals accompaniment", "accompaniment"),
        ("no_guitar", "guitar other", "other"),
        ("piano", "drums bass", None),
    ],
)
def test_a_stem_goes_to_the_narrowest_source_that_holds_it(name, sources, expected):
    assert source_of(name, sources.split()) == expected


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("mixture click vocals other instrumental accompaniment no_other", "vocals other"),
        ("lead_vocals backing_vocals instrumental", "lead_vocals backing_vocals instrumental"),
        ("drums no_drums no_vocals vocals", "drums no_drums"),
        ("vocals drums instrumental", "vocals instrumental"),
        ("vocals drums accompaniment", "vocals drums accompaniment"),
        ("other no_other", "other no_other"),
    ],
)
def test_no_instrument_is_counted_twice(names, expected):
    assert stems_among(names.split()) == expected.split()
