import numpy as np
import pytest
from samples import sample
from text_forms import ENCODINGS, LINES, TABLES

from nmsgarment import InputError, Study
from nmsgarment.simulation.recorded import opened
from nmsgarment.study.config.reading import read_study

STUDY = """# sujet n° 1
[subject]
mass_kg = 72.5
side = "left"
[garment.shank]
layout = "shank-8x8"
pairs = { TA = [6, 7] }
[bipolar]
SOL = "sol"
[emg]
preset = "rispens"
[methods.hill]
tendon = "stiff"
[[trial]]
name = "1"
use = "mvc"
foot_strikes_s = [0.5, 1.5]
emg = 'Données brutes/a.csv'
"""


@pytest.mark.parametrize("form", [*LINES, *ENCODINGS, "upper case", "lower case", "Windows path"])
def test_a_study_file_gives_what_the_clean_one_gives(tmp_path, form):
    (folder := tmp_path / "Donne\u0301es brutes").mkdir()  # as macOS spells it
    volts = sample(folder, "a.csv", samples=200)[1]
    (tmp_path / "clean.toml").write_text(STUDY, "utf-8")
    change = (TABLES | {"Windows path": lambda text: text.replace("/", "\\")}).get(form, str)
    (tmp_path / "saved.toml").write_bytes(change(STUDY).encode(form if form in ENCODINGS else "utf-8"))
    clean, saved = (read_study(tmp_path / name, {}).model_dump_json().lower() for name in ("clean.toml", "saved.toml"))
    assert saved.replace("\\\\", "/") == clean
    np.testing.assert_allclose(Study.from_file(tmp_path / "saved.toml").trial("1").emg("bipolar")["SOL"], volts[:, 1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("72.5", "72,5", "line 3 seems to have decimal commas"),
        ("[0.5, 1.5]", "[0,5, 1,5]", "line 17 seems to have decimal commas"),
        ("# sujet", "sujet", "line 1.*start a remark with #"),
        ('side = "left"', 'side = "left"\nSide = "right"', "'side' is there twice"),
    ],
)
def test_a_study_file_that_is_ambiguous_is_named(tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(STUDY.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        Study.from_file(tmp_path / "s.toml")


def test_a_trials_name_in_another_code_page_or_with_loose_accents(tmp_path):
    (tmp_path / "s.toml").write_bytes(STUDY.replace("é", "e").replace('"1"', '"шаг"').encode("cp1251"))
    assert "save the study as UTF-8" in opened(tmp_path / "s.toml", None).recordings.study_notes[0].remedy
    (tmp_path / "s.toml").write_text(STUDY.replace('"1"', '"pe\u0301"'), "utf-8")
    study = Study.from_file(tmp_path / "s.toml")
    assert (study.trials[0].name, opened(tmp_path / "s.toml", None).recordings.study_notes) == ("pé", [])
