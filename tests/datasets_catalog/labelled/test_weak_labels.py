import numpy as np
import pytest
import soundfile

from datasets_catalog.base.errors import DataError
from datasets_catalog.labelled.sources import DEFAULT_SOURCES
from datasets_catalog.labelled.weak_labels import WeakLabel, label_files, read_weak_labels

HEADER = "path,source,start,end,present\n"


@pytest.fixture
def read(tmp_path):
    soundfile.write(tmp_path / "Žář.wav", np.zeros(8000 * 100), 8000)

    def read(text, name="labels.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_weak_labels(tmp_path / name, DEFAULT_SOURCES)

    return read


@pytest.mark.parametrize(
    ("text", "name", "encoding"),
    [
        (HEADER + "Žář.wav,vocals,1.5,83,0\n", "a.csv", "utf-8"),
        ("Žář.wav, Vox, 0:01.5, 1:23, no\n" * 2, "a.csv", "utf-8"),
        (
            "My labels\n\nPresent;File;Note;Source;Start (s);End (s)\n;;\n"
            "FALSE;žář.WAV;ok;Vocals;1,5;0:01:23;;\n",
            "a.csv",
            "utf-8-sig",
        ),
        ("start\tend\tpath\tsource\tpresent\r\n1.5\t83\tŽář.wav\tvocals\tn", "a.txt", "utf-8"),
        ("1.500000\t83.000000\tNo Vocals\n\\\t20.0\t400.0\n5\t5\tchorus\n", "Žář.txt", "utf-8"),
        ('"1.5E+00";"83";"no vocals"\n', "Žář.txt", "utf-8"),
        ("1,500000\t1:23\tvocals: absent\n", "Žář.wav.txt", "utf-8"),
    ],
)
def test_the_same_label_however_it_is_saved(read, tmp_path, text, name, encoding):
    assert read(text, name, encoding) == [WeakLabel(tmp_path / "Žář.wav", "vocals", 1.5, 83, False)]


@pytest.mark.parametrize("end", ["1,234.5", "1.234,5", "1\u00a0234,5"])
def test_a_time_with_both_marks_is_not_ambiguous(read, end):
    assert read(f"Žář.wav;bass;0;{end};no", "a.csv")[0].end_s == 1234.5


def test_one_audacity_label_for_several_sources(read):
    labels = read("0\t9\tvocals, no drums and no bass\n9\t12\tdrums", "Žář.txt")
    assert [(label.source, label.present) for label in labels] == [
        *[("vocals", True), ("drums", False), ("bass", False), ("drums", True)]
    ]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("gone.wav,bass,0,5,1", "no audio file 'gone.wav'"),
        ("Žář.wav,bas s,0,5,1", "Did you mean bass"),
        ("Žář.wav,kick,0,5,0", "not one of the sources"),
        ("Žář.wav,bass,5,5,1", "not after the start"),
        ("Žář.wav,bass,-1,5,1", "no time"),
        ("Žář.wav,bass,0,nan,1", "no time"),
        ("Žář.wav,bass,0,1:75,1", "no time"),
        ('Žář.wav,bass,0,"1,234",1', "thousands separator"),
        ("Žář.wav,bass,0,01:30:00,1", "spreadsheet"),
        ("Žář.wav,bass,0,5,5,1", "6 cells"),
        ("Žář.wav,bass,0,5,maybe", "yes or no"),
        ("Žář.wav,bass,0,5", "no value for present"),
        ("Žář.wav,drums,8,20,0", "present and absent from 8 to 10 s.*line 2"),
    ],
)
def test_a_bad_row_is_named_by_its_line(read, row, message):
    with pytest.raises(DataError, match=f"line 3: .*{message}"):
        read(f"{HEADER}Žář.wav,drums,0,10,1\n{row}\n")


@pytest.mark.parametrize("label", ["no vocls", "vocals?", "quiet vocals", "no drums, bass"])
def test_an_unclear_audacity_label_is_refused(read, label):
    with pytest.raises(DataError, match="line 1"):
        read(f"0\t5\t{label}\n", "Žář.txt")


def test_a_spreadsheets_error_is_no_comment(read):
    with pytest.raises(DataError, match="line 2"):
        read("0\t5\tbass\n#VALUE!\t9\tno bass\n", "Žář.txt")


def test_a_folder(read, tmp_path):
    read("0\t5\tbass\n", "Žář.txt")
    read(HEADER + "Žář.wav,bass,5,9,0")
    (tmp_path / "README.txt").write_text("Labels of my records.")
    assert [file.name for file in label_files(tmp_path)] == ["labels.csv", "Žář.txt"]
    assert len(read_weak_labels(tmp_path, DEFAULT_SOURCES)) == 2
    (tmp_path / "Žář.wav").rename(tmp_path / "other.wav")
    with pytest.raises(DataError, match="no audio file of the same name"):
        read_weak_labels(tmp_path / "Žář.txt", DEFAULT_SOURCES)
