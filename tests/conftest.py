import os

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side

import shutil
from pathlib import Path

import pytest
import wearables
from emg_cases import held_out
from filelock import FileLock
from hypothesis import settings
from matplotlib import pyplot
from mirror import link_the_recordings, serving
from skeletons import analysed
from support import FUSED, QUICK, edited, nmsgarment
from walks import Walk

from nmsgarment import Model, Study
from nmsgarment.analysis.outputs import OUTPUT_PLUGINS
from nmsgarment.envelopes.methods import ENVELOPE_PLUGINS
from nmsgarment.io import read
from nmsgarment.io.plugins import READER_PLUGINS
from nmsgarment.simulation.study import write_demo
from nmsgarment.torque.methods import TORQUE_PLUGINS

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
SLOW_FIXTURES = {"quick_run", "simulated", "fused_run", "worn", "ran"}


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """A test is slow if its fixture is. Files with slow tests go first, so that no worker ends long after another."""
    for item in items:
        if SLOW_FIXTURES & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    slow_files = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow_files)


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """`shared(name, make)` gives a folder that all workers share. The first to ask calls `make(folder)`."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def folder_of(name, make):
        folder, done = base / name, base / f"{name}.done"
        with FileLock(base / f"{name}.lock"):
            if not done.exists():
                folder.mkdir(exist_ok=True)
                make(folder)
                done.touch()
        return folder

    return folder_of


@pytest.fixture(scope="session", autouse=True)
def _environment(shared):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NMSGARMENT_CACHE", str(shared("cache", lambda folder: None)))
        patch.setenv("PYTHONPATH", str(Path(__file__).parent / "helpers"))  # so that workers find opensim_probe
        yield


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("NMSGARMENT_DATA", Path(__file__).parents[2] / "shared/data")).resolve()
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no recordings: set NMSGARMENT_DATA")
    return folder


@pytest.fixture(scope="session")
def synthetic(shared):
    """The demo's study file, in a folder that OpenSim's tools could not open."""

    def make(folder):
        windows = {f'name = "walk{n}"': f'name = "walk{n}"\nwindow_s = [1.0, 2.4]' for n in (1, 2, 3)}
        edited(write_demo(folder), folder / "quick.toml", windows, QUICK)

    return shared("études de marche", make) / "demo.toml"


@pytest.fixture(scope="session")
def quick(synthetic):
    """That study cut short, with a brief calibration."""
    return synthetic.with_name("quick.toml")


@pytest.fixture(scope="session")
def quick_run(quick, shared):
    def make(out):
        assert nmsgarment("run", quick, "--out", out, "--envelopes", "cnn").status == 0

    return shared("résultats", make)


@pytest.fixture(scope="session")
def real_walk(data):
    """Rajagopal's walk, analysed, for tests that put a fault into it."""
    return Walk.of(data / "rajagopal")


@pytest.fixture(scope="session")
def simulated(shared):
    def make(out):
        tasks = ["--tasks", "walk,knee-extension", "--tasks", "mvc"]
        assert nmsgarment("simulate", "--out", out, "--subjects", 2, "--seed", 5, "--seconds", 5, *tasks).status == 0
        for path in out.glob("*/study.toml"):
            edited(path, path.with_name("quick.toml"), extra=QUICK)

    return sorted(shared("simulated", make).glob("*/quick.toml"))


@pytest.fixture(scope="session")
def faultless(real_walk, tmp_path_factory):
    return held_out(real_walk.study(tmp_path_factory.mktemp("sound")))


@pytest.fixture(scope="session")
def adult(data):
    return data / "schreiber/2014019/study.toml"


@pytest.fixture(scope="session")
def fused_run(adult, tmp_path_factory):
    out = tmp_path_factory.mktemp("fused")
    return out, nmsgarment("run", edited(adult, out / "study.toml", extra=FUSED), "--out", out)


@pytest.fixture(scope="session")
def plug_in_gait(data):
    return read(data / "formats/c3d/plug_in_gait_static.c3d").markers


@pytest.fixture(scope="session")
def synthetic_walk(synthetic):
    standing, file = read(synthetic.with_name("static.c3d")).markers, read(synthetic.with_name("walk1.c3d"))
    return standing, file, *analysed(standing, file)


@pytest.fixture
def no_plugins_left():
    """What a test registers is gone after it."""
    yield
    for plugins in (ENVELOPE_PLUGINS, TORQUE_PLUGINS, READER_PLUGINS, OUTPUT_PLUGINS):
        plugins.registered.clear()


@pytest.fixture
def demo_folder(quick, tmp_path, monkeypatch, no_plugins_left):
    """The working folder is as after `nmsgarment demo`, with the study cut short."""
    folder = shutil.copytree(quick.parent, tmp_path / "nmsgarment-demo/data", ignore=shutil.ignore_patterns("*.toml"))
    shutil.copy(quick, folder / "demo.toml")
    monkeypatch.chdir(tmp_path)
    yield folder
    pyplot.close("all")


@pytest.fixture(scope="session")
def worn(data, shared):
    """Vermont's study of wearables, `fused` calibrated on it, and that model's folder."""

    def make(folder):
        Study.from_file(wearables.variant(folder, {})).run(folder / "out", torque="fused")

    folder = shared("worn", make)
    return Study.from_file(folder / "variant.toml"), Model.load(folder / "out/model"), folder


@pytest.fixture(scope="session")
def mirror(data, shared):
    """The address of a server on loopback that stands in for GitHub."""
    with serving(shared("mirror", lambda folder: link_the_recordings(data, folder))) as url:
        yield url
