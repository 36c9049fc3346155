import json
from collections import Counter

import numpy as np
import pytest
import soundfile

from datasets_catalog.base.errors import DataError
from datasets_catalog.labelled.songs import load_sources
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from datasets_catalog.labelled.stem_sets import assign_stems, find_stem_songs


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def summary(folder, sources=DEFAULT_SOURCES, overrides=None):
    return {
        song.name: {part.path.stem: name for name, parts in song.parts.items() for part in parts}
        for song in find_stem_songs(folder, sources, overrides)
    }


def test_files_of_a_song_may_differ_in_rate_channels_and_length(tmp_path):
    touch(tmp_path, "A/notes.txt", "A/._Kick.wav")
    soundfile.write(tmp_path / "A/Kick.wav", np.full(48_000, 0.25), 48_000)
    soundfile.write(tmp_path / "A/Snare.flac", np.full((48_000, 2), 0.125), 24_000)
    (song,) = find_stem_songs(tmp_path, DEFAULT_SOURCES)
    audio = load_sources(song)
    assert audio.shape == (4, 2, 88_200)
    assert audio[0, 1, [22_050, 66_150]] == pytest.approx([0.375, 0.125], abs=1e-3)
    assert not audio[1:].any()


@pytest.mark.parametrize(
    ("sources", "expected"),
    [
        (("vocals", "accompaniment"), "accompaniment accompaniment accompaniment vocals"),
        (("drums", "guitar", "other", "vocals"), "drums guitar other vocals"),
        (("percussion", "keys", "other"), "percussion other keys other"),
    ],
)
def test_other_sources(tmp_path, sources, expected):
    names = ["Conga", "Gtr", "Rhodes", "Vox"]
    touch(tmp_path, *(f"A/{name}.wav" for name in names))
    assert summary(tmp_path, sources) == {"A": dict(zip(names, expected.split(), strict=True))}


def test_an_instrumental_serves_only_where_it_is_one_source(tmp_path):
    touch(tmp_path, "A/Vocals.wav", "A/Instrumental.wav")
    assert summary(tmp_path, ("vocals", "accompaniment"))["A"]["Instrumental"] == "accompaniment"
    with pytest.raises(DataError, match=r"(?s)no usable song.*Instrumental\.wav"):
        summary(tmp_path)


def test_sub_folders_and_groups_of_songs(tmp_path):
    touch(tmp_path, "2019/A/Drums/1.wav", "2019/A/Vocals/Room.wav", "2019/A/Vocals/Gtr.wav")
    touch(tmp_path, "2019/B/Audio Files/Bass.wav", "2019/B/Mix.wav", "preview.mp3")
    assert summary(tmp_path) == {
        "2019/A": {"1": "drums", "Room": "vocals", "Gtr": "other"},
        "2019/B": {"Bass": "bass"},
    }
    assert summary(tmp_path / "2019/B") == {"B": {"Bass": "bass"}}


def test_moisesdb(tmp_path):
    tracks = {"a1": ("bass", "bass guitar"), "b2": ("bass", "bassoon (bass of woodwind)")}
    tracks |= {"c3": ("percussion", "a-tonal percussion"), "d4": ("other_keys", "synth pad")}
    tracks |= {"e5": ("percussion", "pitched percussion"), "f6": ("other", "click track")}
    song = tmp_path / "moisesdb_v0.1/0f3c-9a"
    touch(song, *(f"{stem}/{name}.wav" for name, (stem, _) in tracks.items()))
    stems = [
        {"stemName": stem, "tracks": [{"id": name, "extension": "wav", "trackType": kind}]}
        for name, (stem, kind) in tracks.items()
    ]
    (song / "data.json").write_text(json.dumps({"artist": "X", "song": "Y", "stems": stems}))
    assert summary(tmp_path) == {
        "X - Y": {"a1": "bass", "b2": "other", "c3": "drums", "d4": "other", "e5": "other"}
    }


def test_medleydb_stems_are_not_added_to_their_raw_tracks(tmp_path):
    song = tmp_path / "X_Y"
    touch(song, "X_Y_MIX.wav", "X_Y_STEMS/X_Y_STEM_01.wav", "X_Y_RAW/X_Y_RAW_01_01.wav")
    (song / "X_Y_METADATA.yaml").write_text(
        "stems: {S01: {filename: X_Y_STEM_01.wav, instrument: male singer, "
        "raw: {R01: {filename: X_Y_RAW_01_01.wav}}}}"
    )
    assert summary(tmp_path) == {"X_Y": {"X_Y_STEM_01": "vocals"}}


def test_one_warning_lists_unsettled_files_and_overrides_settle_them(tmp_path, caplog):
    touch(tmp_path, "A/Kick.wav", "B/Kick.wav", "B/Zurna [1].wav", "C/Loop 1.wav", "C/Loop 2.wav")
    assert list(summary(tmp_path)) == ["A"]
    (warning,) = caplog.messages
    assert all(text in warning for text in ("B/Zurna [1].wav", "C/Loop 2.wav", "overrides.csv"))
    (tmp_path / "overrides.csv").write_text(
        "File;Source\nb\\zurna [1].WAV;Other\nC/Loop 2.wav;ignore\nLoop*;drums\nKick.wav;bass\n"
    )
    assert summary(tmp_path) == {
        "A": {"Kick": "bass"},
        "B": {"Kick": "bass", "Zurna [1]": "other"},
        "C": {"Loop 1": "drums"},
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A/X.wav,drmus", "line 1.*Did you mean drums"),
        ("path,source\nA/X.wav,", "line 2.*missing"),
        ("A/X.wav,drums\nA/X.wav,bass", "line 2.*another source on line 1"),
    ],
)
def test_bad_overrides(tmp_path, text, message):
    touch(tmp_path, "set/A/X.wav")
    (tmp_path / "mine.csv").write_text(text)
    with pytest.raises(DataError, match=message):
        summary(tmp_path / "set", overrides=tmp_path / "mine.csv")


@pytest.mark.parametrize("name", ["", "absent"])
def test_no_song_says_what_was_expected(tmp_path, name):
    with pytest.raises(DataError, match="one folder per song"):
        summary(tmp_path / name)


def test_rules_cover_the_corpus(corpus):
    found = Counter(stem.source for stem in assign_stems(corpus / "stems", DEFAULT_SOURCES))
    assert found == {"drums": 23, "bass": 6, "other": 21, "vocals": 7}


@pytest.mark.parametrize(
    ("value", "names"), [("'yes'", ["A"]), ("yes", ["A"]), ("'no'", ["A", "B"])]
)
def test_a_medleydb_song_with_bleed_is_left_out(tmp_path, value, names, caplog):
    touch(tmp_path, "A/Kick.wav", "B/B_STEMS/B_STEM_01.wav", "B/._B_METADATA.yaml")
    (tmp_path / "B/B_METADATA.yaml").write_text(
        f"has_bleed: {value}\nstems: {{S01: {{filename: B_STEM_01.wav, instrument: violin}}}}"
    )
    assert list(summary(tmp_path)) == names
    assert ("has_bleed is set: B" in caplog.text) == ("B" not in names)


def test_a_moisesdb_song_with_bleed_in_any_track_is_left_out(tmp_path, caplog):
    for name, flags in (("A", [False, False]), ("B", [False, True])):
        touch(tmp_path / name, "guitar/0.wav", "guitar/1.wav")
        tracks = [
            {"id": number, "extension": "wav", "trackType": "acoustic guitar", "has_bleed": flag}
            for number, flag in enumerate(flags)
        ]
        record = {"stems": [{"stemName": "guitar", "tracks": tracks}]}
        (tmp_path / name / "data.json").write_text(json.dumps(record))
    assert list(summary(tmp_path)) == ["A"] and "has_bleed is set: B" in caplog.text


@pytest.mark.parametrize("name", ["Drums", "Gtr", "Bus 7"])
def test_a_premix_is_known_by_its_sound_whatever_its_name(tmp_path, name):
    (tmp_path / "A").mkdir()
    kick, snare, bass = stems = np.random.default_rng(0).uniform(-0.1, 0.1, (3, 44_100, 2))
    files = {"Kick": kick, "Snare": snare, "Bass": bass, name: 0.4 * kick + 0.7 * snare}
    for file, audio in files.items():
        soundfile.write(tmp_path / f"A/{file}.wav", audio, 44_100)
    (song,) = find_stem_songs(tmp_path, DEFAULT_SOURCES)
    np.testing.assert_allclose(load_sources(song).sum(axis=0).T, stems.sum(axis=0), atol=1e-4)
    listed = assign_stems(tmp_path, DEFAULT_SOURCES, listen=True)
    assert [stem.path.stem for stem in listed if not stem.source] == [name]
