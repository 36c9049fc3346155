import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from datasets_catalog.labelled.stem_sets import assign_stems

NAMES = {
    "drums": """01_KickIn, KickSub, SnareDown, Bass Drum, bassdrum, BD, HiHat, hi-hat, OH L, OHs,
        DrumsRoom, Room, RoomMics2, Room Mono U87, Tom3, FloorTom, racktom, 808 Kick, Kick Click,
        Drum Mix, SynthDrums, Synth Tom, Top Loop, K & SN, Cowbell, Ride Bell, Congas, Tambourine,
        Schlagzeug, Große Trommel, Grosse Caisse, Caisse claire, Batería, Rullante, snaretoms,
        Percusssion, Барабаны, ドラム, Crash FX, Timpani, Finger Snaps, Overheads_L, Ambience""",
    "bass": """BassDI, BASSAMP, Bass Guitar, BassGtr, ElecBass, E-Bass, Double Bass, Kontrabass,
        Synth Bass, BassSynth, 808, Sub, Subbass, Bassline, Contrebasse, Guitare basse, Bajo,
        Contrabbasso, 5 String Bass, Bass Room, Moog Bass, Tom Bass, Bass Master, Bässe,
        Slapbass""",
    "vocals": """LeadVox, LeadVoxDT2, BVox, BVs, BGV3, BackingVox1, leadvocals, Vocal Room, Tom Vox,
        Vox Oh, Choir, Bass Vocal, Harmonies, Ad-libs, Vocal FX, Gesang, Hintergrundgesang, Chœurs,
        Voix, Voz, Coros, Voce, Guide Vocal, Vox Chops, VOCALL, Rap, Oohs""",
    "other": """ElecGtr1DT, AcGtr, EGtr2, Bassoon, Bass Clarinet, BassTrombone, Clarinette basse,
        Bassklarinette, Steel Drum, Steel Pan, Piano Room, Piano OH, Tom Guitar, Gtr Vox AC30,
        Rhodes, Hammond, Synth Lead, SynthFX, Pads, Strings, Violins, Cello, Horns, Sax, Harmonica,
        Glockenspiel, MelodieSchlagwerk, Westerngitarre, Flügel, Fluegel, Querflöte, Chitarra,
        Teclados, SFX, Riser, Sub Drop, Guitar Fill, Piano + Guitar, Gtr Harmony, Harpsichord""",
    "left out": """Click, Click Track, Metronome, Mix, Full Mix, Master, Rough mix v2, Reference,
        mixture, Instrumental, No Vocals, No Drums, Mix Vocal Up""",
    "unsettled": """Audio 7, Tomato, Bassett, Organic, Custom, Hatred, Lead, Loop, Sample, Zurna,
        Zurna Room, Zurna Mix, Bass + Drums, Piano Vocal, 12, Bottom, Drums Mixdown, Ambience""",
}


@pytest.mark.parametrize("expected", NAMES)
def test_names_as_studios_write_them(tmp_path, expected):
    names = [name.strip() for name in NAMES[expected].split(",")]
    song = tmp_path / "Artist - Title"
    song.mkdir()
    for name in [*names, "00 Kick", "00 Flute"]:
        (song / f"{name}.wav").touch()
    found = {
        stem.path.stem: stem.source or ("left out" if stem.settled else "unsettled")
        for stem in assign_stems(tmp_path, DEFAULT_SOURCES)
    }
    assert {name: found[name] for name in names if found[name] != expected} == {}


@given(
    st.tuples(*(st.sampled_from(NAMES[source].split(",")) for source in DEFAULT_SOURCES)),
    st.sampled_from(["{name}", "{number:02}_{name}", "{song} - {name}", "{name} {number}"]),
    st.sampled_from(["Kick It", "Drum and Bass", "Piano Man", "Été"]),
    st.sampled_from([" ", "_", "-"]),
    st.sampled_from(["NFC", "NFD"]),
)
def test_a_source_does_not_depend_on_how_its_name_is_dressed(
    tmp_path_factory, names, pattern, song, space, form
):
    folder, expected = tmp_path_factory.mktemp("set") / song, {}
    folder.mkdir()
    for number, (source, name) in enumerate(zip(DEFAULT_SOURCES, names, strict=True)):
        name = source if "Room" in name or "Ambience" in name else name  # those depend on the rest
        dressed = pattern.format(name=name.strip(), number=number, song=song).replace(" ", space)
        expected[folder / f"{unicodedata.normalize(form, dressed)}.wav"] = source
    for path in expected:
        path.touch()
    found = assign_stems(folder.parent, DEFAULT_SOURCES)
    assert {stem.path: stem.source for stem in found} == expected


@pytest.mark.parametrize(
    ("song", "expected"),
    [
        ("X - Drum and Bass", {"Drum and Bass - Pad": "other", "Drum and Bass - Bass": "bass"}),
        ("Drum and Bass", {"drumandbass_vox": "vocals", "01 Drum and Bass Zurna": None}),
        ("s1", {"1 Voices_Pad": "other", "2 Voices_Tom": "drums", "Click": None}),
        ("s2", {"Pad (Big Bass)": "other", "Zurna (Big Bass)": None, "Vox (Big Bass)": "vocals"}),
        ("Bass", {"Bass_Bass": "bass", "Bass_Keys": "other", "Bass_Mix": None}),
        ("Tom Petty - Piano Man", {"Tom Petty Zurna": None, "Piano": "other", "Tom": "drums"}),
        ("Kick It", {"Kick It": None, "Kick": "drums", "Bass": "bass"}),
        ("s3", {"Bass Drum": "drums", "Bass Guitar": "bass"}),
        ("s4", {"Gtr L": "other", "Gtr R": "other"}),
        ("s5", {"Violin": "other", "Room": None}),
        ("s6", {"Lead Vox": "vocals", "Backing Vox": "vocals"}),
        ("s7", {"Synth Bass": "bass", "Synth Lead": "other", "Synth Pad": "other"}),
    ],
)
def test_the_song_does_not_decide(tmp_path, song, expected):
    (tmp_path / song).mkdir()
    for name in expected:
        (tmp_path / song / f"{name}.wav").touch()
    found = assign_stems(tmp_path, DEFAULT_SOURCES)
    assert {stem.path.stem: stem.source for stem in found} == expected
