"""The promise to programs that were written for a release. Each release's file in tests/saved says what it offered."""

import dataclasses
import inspect
import json
import os
import shutil
import subprocess
import sys
import tomllib
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import loopback
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from support import QUICK, RELEASED, ROOT, edited, table
from support import nmsgarment as command
from typer.main import get_command

import nmsgarment
from nmsgarment.calibration.settings import HillSettings
from nmsgarment.cli import app
from nmsgarment.study.config.schema import StudyFile

SAVED = ROOT / "tests/saved"
INERTIAL, STUDIES, SMALL = SAVED / "format4-inertial", SAVED / "d0552b4-studies", SAVED / "format1/study.toml"
BRIEF = {"epochs": 1, "fewest_steps": 1, "width": 4}


def pinned(section):
    """The lines of that table in every release, as (key, value)."""
    return [line for release in RELEASED.values() for line in release.get(section, {}).items()]


def each(section):
    lines = [(name, *line) for name, release in RELEASED.items() for line in release.get(section, {}).items()]
    return pytest.mark.parametrize(
        ("name", "released"), [pytest.param(key, value, id=f"{release}-{key}") for release, key, value in lines]
    )


def public(name):
    return reduce(getattr, name.split("."), nmsgarment)


def succeed(*arguments):
    ended = command(*arguments)
    assert ended.status == 0, ended.err
    return ended.out


def first_walks(study):
    """A simulated study with half of its first two walks, and no later trial."""
    text = study.read_text("utf-8")
    later = text[text.index('[[trial]]\nname = "day1-knee-extension"') : text.index(QUICK)]
    return edited(study, study.with_name("walks.toml"), {later: "", "motion =": "window_s = [1.0, 3.5]\nmotion ="})


@each("names")
def test_every_public_name(name, released):
    module = nmsgarment if name == "nmsgarment" else public(name)
    assert set(released.split()) <= {found for found in module.__all__ if hasattr(module, found)}


@each("bases")
def test_every_class_keeps_its_base(name, released):
    assert released in [base.__name__ for base in public(name).__mro__]


@each("signatures")
def test_every_argument_keeps_its_name_place_and_default(name, released):
    before = inspect.signature(eval(f"lambda {released[1:-1]}: None")).parameters
    found = public(name)
    now = dict(inspect.signature(found.__init__ if inspect.isclass(found) else found).parameters)
    now.pop("self", None)
    for place, (key, old) in enumerate(before.items()):
        assert now[key].kind == old.kind or (old.kind, now[key].kind) == (old.KEYWORD_ONLY, old.POSITIONAL_OR_KEYWORD)
        assert old.kind in (old.KEYWORD_ONLY, old.VAR_KEYWORD) or list(now).index(key) == place
        if old.default is ...:
            assert now[key].default is not old.empty
        else:
            # "study" is `hill` for every study file that eedffc7 could read.
            as_named = old.default in ("hill", ("hill",)) and now[key].default in ("study", ("study",))
            assert now[key].default == old.default or as_named
    assert all(now[key].default is not inspect.Parameter.empty for key in now.keys() - before.keys())


@pytest.mark.parametrize("release", RELEASED)
def test_every_command_and_option(release):
    root = get_command(app)
    for name, options in RELEASED[release]["options"].items():
        spellings = [parameter.opts for parameter in (root.commands[name] if name else root).params]
        assert set(options.split()) <= {option for names in spellings for option in names}
        assert sum(not names[0].startswith("-") for names in spellings) == RELEASED[release]["arguments"][name]


def test_every_key_of_the_study_file_and_every_preset():
    schema = StudyFile.model_json_schema()

    def nodes(node, place):
        node = schema["$defs"][node["$ref"].rpartition("/")[2]] if "$ref" in node else node
        yield place, node
        for key, inner in node.get("properties", {}).items():
            yield from nodes(inner, f"{place}.{key}".lstrip("."))
        for inner in (node.get("items"), node.get("additionalProperties"), *node.get("anyOf", [])):
            yield from nodes(inner, place) if isinstance(inner, dict) else ()

    found = list(nodes(schema, ""))
    keys = {(place, key) for place, node in found for key in node.get("properties", {})}
    words = {(place, word) for place, node in found for word in node.get("enum", [node.get("const")])}
    assert {(place, key) for place, listed in pinned("keys") for key in listed.split()} - keys == set()
    assert {(place, word) for place, listed in pinned("words") for word in listed.split()} - words == set()
    for release in RELEASED.values():
        assert set(release["presets"].split()) <= {path.stem for path in (ROOT / "models").glob("*.toml")}
    free = {"per": "unit", "range": [0.5, 2], "sd": 0.3}
    assert HillSettings(parameters={"max_isometric_force_n": free}).parameters["max_isometric_force_n"].per == "mtu"


@each("choices")
def test_every_method_preset_and_layout_can_be_chosen(name, released):
    for choice in released.split():
        settings = reduce(lambda inner, key: {key: inner}, reversed(name.split(".")), choice)
        assert nmsgarment.Study.from_file(SMALL, settings=settings).trials


@each("datasets")
def test_every_data_set(name, released):
    assert {name, *(f"{name}/{part}" for part in released.split())} <= set(nmsgarment.datasets.names())
    assert nmsgarment.datasets.credit(name)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(STUDIES.glob("*.toml")), ids=lambda path: path.stem)
def test_a_study_file_that_a_release_wrote_opens(path, synthetic, simulated, tmp_path):
    folder = simulated[0].parent if path.stem == "simulate" else synthetic.parent
    shutil.copytree(folder, tmp_path, ignore=shutil.ignore_patterns("*.toml", "truth"), dirs_exist_ok=True)
    study = nmsgarment.Study.from_file(shutil.copy(path, tmp_path))
    trials = tomllib.loads(path.read_text("utf-8"))["trial"]
    assert [(trial.name, trial.use) for trial in study.trials] == [(trial["name"], trial["use"]) for trial in trials]
    assert len(study.trials[-1].emg("shank").channels) == 64


@pytest.mark.slow
def test_every_angle_model(quick):
    emg, joints = quick.with_name("walk1_thigh.poly5"), quick.parent / "truth/walk1_true_joints.csv"
    knee = nmsgarment.AngleStudy.from_file(
        emg, "knee_angle_r", target_file=joints, channels=["UNI 12", "UNI 20", "UNI 44"]
    )
    for name in RELEASED["d0552b4"]["angle_models"].split():
        assert len(knee.fit(name, settings=BRIEF).angles)
    for preset, name in pinned("angle_presets"):
        assert len(knee.fit(name, settings=BRIEF | {"preset": preset}).angles)


@pytest.mark.slow
def test_every_task(tmp_path):
    tasks = RELEASED["d0552b4"]["tasks"].split()
    succeed("simulate", "--out", tmp_path, "--tasks", ",".join(tasks), "--days", 1, "--seconds", 2)
    study = nmsgarment.Study.from_file(tmp_path / "subject01/study.toml")
    assert {f"day1-{task}" for task in tasks} <= {trial.name for trial in study.trials}


@pytest.mark.slow
def test_every_environment_variable(run, monkeypatch):
    folder, limit = RELEASED["d0552b4"]["environment"].split()
    assert any(Path(os.environ[folder]).iterdir())  # conftest.py names a new folder
    monkeypatch.setenv(limit, "much")
    with pytest.raises(nmsgarment.InputError, match=limit):
        nmsgarment.Model.load(INERTIAL / "model").live(1024)


@pytest.mark.slow
@each("segments")
def test_every_word_for_a_sensors_segment(name, released, tmp_path):
    model, torques = nmsgarment.Model.load(INERTIAL / "model"), []
    for word in released:
        folder = shutil.copytree(INERTIAL / "recording", tmp_path / word)
        (folder / f"imu_{name}.npy").replace(folder / f"imu_{word}.npy")
        study = edited(folder / "study.toml", folder / "study.toml", {f"imu_{name}": f"imu_{word}"})
        torques.append(model.predict(nmsgarment.Study.from_file(study).trial("live")).torque.data)
        np.testing.assert_array_equal(torques[-1], torques[0])


@each("option_words")
def test_every_word_that_an_option_offers(name, released):
    subcommand, option = name.split()
    (found,) = (parameter for parameter in get_command(app).commands[subcommand].params if option in parameter.opts)
    assert set(released.split()) <= set(found.metavar.split("|"))


def test_every_key_that_inspect_prints():
    printed = json.loads(succeed("inspect", SMALL.with_name("grid.poly5"), "--json"))
    walk = json.loads(succeed("inspect", SMALL.with_name("walk.c3d"), "--json"))
    found = {"": printed, "streams": printed["streams"][0], "quality": printed["quality"][0]}
    found["kinds"] = [stream["kind"] for stream in printed["streams"] + walk["streams"]]
    for place, keys in pinned("inspect"):
        assert set(keys.split()) <= set(found[place])


# Each fixture below fills the folder of its name once, and gives the public objects that came of it.


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("released")


@pytest.fixture(scope="module")
def run(quick, out):
    study = nmsgarment.Study.from_file(quick)
    result = study.run(out / "run", angles="ridge")[-1]
    model = nmsgarment.Model.load(out / "run/model")
    layer = nmsgarment.HillLayer(model.muscles)
    lengths = torch.tensor(result.lengths.select([muscle.name for muscle in model.muscles]).data[None, :5])
    states = layer.states(torch.zeros_like(lengths), lengths)
    assert set(RELEASED["d0552b4"]["offsets"].split()) <= set(layer.offsets)
    assert all(hasattr(states, name) for name in RELEASED["d0552b4"]["states"].split())
    return [study, study.trials[0], model, model.muscles[0], result, result.torque, layer]


@pytest.fixture(scope="module")
def compare(quick, out):
    comparison = nmsgarment.Study.from_file(quick).compare(out / "compare", envelopes=["pairs"])
    nmsgarment.Comparison.pool({"a": comparison, "b": comparison}).save(out / "compare/pooled")
    return [comparison]


@pytest.fixture(scope="module")
def fused(simulated, out):
    """A run with inertial sensors."""
    succeed("run", first_walks(simulated[0]), "--out", out / "fused", "--torque", "fused")


@pytest.fixture(scope="module")
def predict(out):
    succeed("predict", INERTIAL / "model", INERTIAL / "recording/study.toml", "--out", out / "predict")


@pytest.fixture(scope="module")
def cohort(quick, out):
    succeed("cohort", quick, "--out", out / "cohort", "--jobs", 1)


@pytest.fixture(scope="module")
def population(quick, simulated, out):
    succeed("population", quick, *map(first_walks, simulated), "--out", out / "population", "--credit", "Simulated")


@pytest.fixture(scope="module")
def pretrain(out):
    succeed("pretrain", SMALL, "--out", out / "pretrain")


@pytest.fixture(scope="module")
def angles(quick, out):
    emg, joints = quick.with_name("walk1_thigh.poly5"), quick.parent / "truth/walk1_true_joints.csv"
    options = ["--target", "knee_angle_r", "--target-file", joints, "--layout", "thigh-8x8", "--model", "ridge"]
    succeed("angles", emg, *options, "--out", out / "angles")
    succeed("predict", out / "angles/model", emg, "--out", out / "angles/predict")
    knee = nmsgarment.AngleStudy.from_file(emg, "knee_angle_r", target_file=joints)
    fitted = knee.fit("ridge")
    return [knee, fitted, fitted.model]


@pytest.fixture(scope="module")
def grid(out):
    """Angles from a grid, over enough cycles to rank its pairs."""
    knee = np.sin(np.arange(16000) * 2 * np.pi / 1000)[:, None]
    volts = 1e-4 * (1.2 + knee) * np.random.default_rng(0).normal(size=(len(knee), 6))
    study = nmsgarment.AngleStudy(
        nmsgarment.TimeSeries(data=volts, channels=tuple("123456"), rate_hz=1000, unit="V"),
        nmsgarment.TimeSeries(data=knee, channels=("knee",), rate_hz=1000),
        layout="3x2",
    )
    settings = BRIEF | {"window_s": 0.1, "hop_s": 0.1}
    study.run(out / "grid/tcn", model="tcn", settings=settings)
    conditions = RELEASED["d0552b4"]["conditions"].split()
    placements = study.compare_placements(out / "grid/placements", conditions=conditions, folds=2, settings=settings)
    assert set(placements.errors["condition"]) == set(conditions)
    return [placements]


@pytest.fixture(scope="module")
def export(run, out):
    succeed("export", out / "run/model", "--out", out / "export", "--rate", 60)


@pytest.fixture(scope="module")
def ceinms(export, out):
    """The exported subject on a trial of the run."""
    arms = "".join(
        f'<momentArmsFile dofName="{joint}">run/walk3/moment_arms_{joint}.sto</momentArmsFile>'
        for joint in ("ankle_angle_r", "knee_angle_r")
    )
    documents = {
        "inputData": f"""<muscleTendonLengthFile>run/walk3/lengths.sto</muscleTendonLengthFile>
            <momentArmsFiles>{arms}</momentArmsFiles><excitationsFile>run/walk3/envelopes.sto</excitationsFile>
            <startStopTime>1.1 2.3</startStopTime>""",
        "execution": """<NMSmodel><type><openLoop/></type><tendon><stiff/></tendon>
            <activation><exponential/></activation></NMSmodel><offline/>""",
        "ceinms": """<subjectFile>export/subject.xml</subjectFile><inputDataFile>inputData.xml</inputDataFile>
            <executionFile>execution.xml</executionFile>
            <excitationGeneratorFile>export/excitationGenerator.xml</excitationGeneratorFile>""",
    }
    for tag, content in documents.items():
        (out / f"{tag}.xml").write_text(f"<{tag}>{content}</{tag}>", "utf-8")
    succeed("ceinms", out / "ceinms.xml", "--out", out / "ceinms")


@pytest.fixture(scope="module")
def simulate(simulated, out):
    shutil.copytree(simulated[0].parent, out / "simulate/subject01")
    truth = json.loads((out / "simulate/subject01/truth/truth.json").read_text("utf-8"))
    assert set(RELEASED["d0552b4"]["truth"].split()) <= set(truth)


@pytest.fixture(scope="module")
def demo(synthetic, out):
    """The command's `data`. Its results are those of `run`."""
    shutil.copytree(synthetic.parent, out / "demo/data")


@pytest.fixture(scope="module")
def init(synthetic, out):
    shutil.copytree(synthetic.parent, out / "init", ignore=shutil.ignore_patterns("*.toml", "truth"))
    succeed("init", out / "init", "--mass", 75)


@pytest.fixture(scope="module")
def live(out):
    """`replay` feeds `live` in a network namespace that has only loopback. published.csv is the output stream."""
    if not loopback.is_possible():
        pytest.skip("no network namespace can be made here")
    script = [ROOT / "benchmarks/replayed.py", INERTIAL / "model", INERTIAL / "recording/study.toml", "live"]
    ended = subprocess.run(
        [*loopback.isolated(), sys.executable, *script, out / "live"],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert ended.returncode == 0, ended.stderr


@pytest.mark.slow
@pytest.mark.parametrize("folder", dict(pinned("files")))
def test_every_file_and_column(folder, out, request):
    request.getfixturevalue(folder)
    files = [name for place, names in pinned("files") if place == folder for name in names.split()]
    assert [name for name in files if not (out / folder / name).is_file()] == []
    for name, columns in pinned("columns"):
        if name.startswith(f"{folder}/"):
            found = pd.read_csv(out / name).columns if name.endswith(".csv") else ["time", *table(out / name).channels]
            assert [column for column in found if column in columns.split()] == columns.split(), name


@pytest.fixture
def plugged_in(tmp_path, monkeypatch, no_plugins_left):
    """What an installed package's methods and reader are given, found by the released entry-point groups."""
    seen = []

    class Electrode(nmsgarment.EnvelopeMethod):
        def predict(self, trial):
            seen.extend([self, trial])
            chosen = trial.envelopes.select([str(first) for first, _ in self.pairs.values()])
            return dataclasses.replace(chosen, channels=tuple(self.pairs))

    class Constant(nmsgarment.TorqueMethod):
        def fit(self, trials, *, seed):
            self.state["torque_nm"] = np.ones(len(self.columns))

        def predict(self, inputs):
            data = np.tile(self.state["torque_nm"], (len(inputs.lengths), 1))
            estimate = nmsgarment.TorqueEstimate(dataclasses.replace(inputs.lengths, data=data, channels=self.columns))
            seen.extend([self, inputs, estimate])
            return estimate

    def emg(path, options):
        seen.append(options)
        return nmsgarment.TimeSeries(data=np.ones((9, 1)), channels=("TA",), rate_hz=1000, unit="uV")

    plugins = {"electrode": Electrode, "constant": Constant, "emg": emg}
    groups = zip(RELEASED["d0552b4"]["entry_points"].split(), plugins, strict=True)
    (package := tmp_path / "a_lab-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: a-lab\nVersion: 1\n")
    (package / "entry_points.txt").write_text("".join(f"[{group}]\n{name} = a_lab:{name}\n" for group, name in groups))
    monkeypatch.setitem(sys.modules, "a_lab", SimpleNamespace(**plugins))
    monkeypatch.syspath_prepend(tmp_path)
    study = nmsgarment.Study.from_file(SMALL)
    study.fit(envelopes="electrode", torque="constant").predict(study.trial("walk"))
    (tmp_path / "walk.emg").write_bytes(b"0")
    seen.append(nmsgarment.read(tmp_path / "walk.emg"))
    return seen


@pytest.mark.slow
def test_every_attribute(quick, run, compare, angles, grid, plugged_in):
    live = nmsgarment.Study.from_file(quick, settings={"emg": {"causal": True}}).fit().live(2048)
    frames = live.step({name: np.ones((1, 64)) for name in live.channels}, np.zeros(len(live.coordinates)))
    made = [*run, *compare, *angles, *grid, *plugged_in, live, frames, nmsgarment.InputError("cause", "remedy")]
    for name, attributes in pinned("attributes"):
        found = [candidate for candidate in made if isinstance(candidate, public(name))]
        assert found, name
        assert [attribute for attribute in attributes.split() if not hasattr(found[0], attribute)] == [], name


@pytest.mark.slow
def test_every_plot(run):
    (result,) = (found for found in run if isinstance(found, nmsgarment.Result))
    for what in RELEASED["d0552b4"]["plots"].split():
        figure = result.plot(what)
        assert figure.axes
        pyplot.close(figure)
