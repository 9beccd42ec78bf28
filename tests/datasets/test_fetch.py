"""Against a server on loopback, which holds the recordings under their public addresses."""

import tomllib

import pytest
from mirror import serving
from support import examples, nmsgarment

from nmsgarment import InputError, datasets


@pytest.mark.parametrize("name", ["schreiber", "twente", "stanford-walk", "ta-dynamometer"])
def test_a_data_set_arrives_with_the_study_files_that_the_figures_rest_on(data, mirror, tmp_path, name):
    ended = nmsgarment("fetch", name, "--out", tmp_path, "--mirror", mirror)
    assert datasets.credit(name) in ended.out
    for original in (path for path in (data / name).rglob("*") if path.is_file() and "fascicles" not in path.name):
        ours, theirs = (path.read_bytes() for path in (tmp_path / original.relative_to(data), original))
        assert (
            tomllib.loads(ours.decode()) == tomllib.loads(theirs.decode())
            if original.suffix == ".toml"
            else ours == theirs
        )


def test_what_is_there_stays_and_a_wrong_or_absent_file_is_named(mirror, tmp_path):
    adult = datasets.fetch("schreiber/2014019", tmp_path / "ours", mirror=mirror)
    (adult / "study.toml").write_text("edited")
    with serving(tmp_path) as empty:
        assert (
            datasets.fetch("schreiber/2014019", tmp_path / "ours", mirror=empty) / "study.toml"
        ).read_text() == "edited"
        with pytest.raises(InputError, match=r"XLD\.mot.*cannot be downloaded") as absent:
            datasets.fetch("twente", tmp_path / "ours", mirror=empty)
        (impostor := tmp_path / absent.value.source.removeprefix(f"{empty}/")).parent.mkdir(parents=True)
        impostor.write_text("Please log in")
        with pytest.raises(InputError, match="not the expected file"):
            datasets.fetch("twente", tmp_path / "ours", mirror=empty)
    assert not [path for path in (tmp_path / "ours/twente").rglob("*") if path.is_file()]
    with pytest.raises(InputError, match="twente"):
        datasets.fetch("twent", tmp_path)


@pytest.mark.slow
def test_the_tutorial_on_a_real_person(mirror, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(datasets, "_GITHUB", mirror)
    names = {}
    for block in examples("real-person.md"):
        exec(block, names)
    pyplot.close("all")
    assert names["fused"].score()["stance_r2"].min() > max(names["hill"].score()["stance_r2"].min(), 0.75)
