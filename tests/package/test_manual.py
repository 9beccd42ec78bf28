import re
import shutil
from pathlib import Path

import pytest
from support import ROOT, examples, nmsgarment
from typer.main import get_command

from nmsgarment.cli import app
from nmsgarment.study.config.reading import read_study


@pytest.mark.slow
def test_the_examples_of_the_api_page(demo_folder):
    names = {}
    for block in examples("api.md"):
        assert len(block.splitlines()) < 40
        exec(block, names)
    assert names["loss"] < 0.05 * names["reference"][names["valid"]].var()
    assert names["torque"].shape == (1, 50, 2)
    assert Path("results/report.html").is_file()
    assert names["from_memory"].score()["stance_r2"][0] > 0.8
    assert names["envelopes"].channels == ("TA", "EHL", "PL", "PB", "GL", "GM", "SOL")


def test_the_study_file_page_has_a_valid_example_and_it_or_a_preset_explains_every_key(tmp_path):
    page = (ROOT / "docs/study-file.md").read_text("utf-8")
    (tmp_path / "study.toml").write_text("\n".join(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)), "utf-8")
    schema = read_study(tmp_path / "study.toml", {}).model_json_schema()
    keys = {key for table in (schema, *schema["$defs"].values()) for key in table["properties"]}
    presets = "".join(path.read_text("utf-8") for path in (ROOT / "models").glob("*.toml"))
    in_a_comment = set(re.findall(r"`(\w+)`", presets))
    commented = {
        key
        for above, key, beside in re.findall(r"(?m)^(#.*\n)?\[?(\w+)(?: = |\])[^#\n]*(#)?", presets)
        if above or beside
    }
    explained = in_a_comment | commented | {path.stem for path in (ROOT / "models").glob("*.toml")}
    assert not [key for key in keys - explained if not re.search(rf"[`\[.]{key}\b|\b{key} = ", page)]


@pytest.mark.slow
def test_the_commands_of_the_first_study(synthetic, tmp_path, monkeypatch):
    """`demo` itself runs in the test of an installed copy."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(synthetic.parent, "nmsgarment-demo/data", ignore=shutil.ignore_patterns("*.toml"))
    page = (ROOT / "docs/first-study.md").read_text("utf-8")
    ended = [nmsgarment(*line.split()) for line in re.findall(r"```sh\nnmsgarment (?!demo)(.*)\n```", page)]
    assert [command.status for command in ended] == [0] * 4
    assert re.search(r"```text\n(.*?)```", page, re.DOTALL)[1].splitlines()[-3:] == ended[0].out.splitlines()[-3:]
    assert "Good" in ended[2].out
    assert "These data are synthetic" in ended[2].out


def test_the_manuals_links_and_options_exist():
    options = {name: {o for p in command.params for o in p.opts} for name, command in get_command(app).commands.items()}
    for path in [ROOT / "README.md", ROOT / "benchmarks/README.md", *(ROOT / "docs").glob("*.md")]:
        page = path.read_text("utf-8")
        for command, rest in re.findall(r"(?:^|`)nmsgarment ([a-z]+)([^`#\n]*)", page, re.MULTILINE):
            assert set(re.findall(r"--[\w-]+", rest)) <= options[command], (path.name, command)
        for name, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page):
            target = path.parent / name if name else path
            assert target.exists(), (path.name, name)
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], (
                name,
                anchor,
            )
