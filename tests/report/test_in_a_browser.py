"""The pages in headless Chromium, with no network."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import tomli_w
from browser import require_chromium, tab
from support import nmsgarment, series, table

from nmsgarment import Result
from nmsgarment.io.toml import read_toml
from nmsgarment.report import zoom
from nmsgarment.skeleton.coordinates import Coordinate

pytestmark = pytest.mark.slow
NAME, GROUP, WALK, RUN = (
    f"={word}</script><img src=x onerror=alert(1)>$^$" for word in ("name", "group", "walk", "run")
)
SHOWN = "document.getElementById('zoom-shown').textContent"
LINES = """[...Bokeh.documents.at(-1).roots()[0].renderers].filter(drawn => drawn.glyph.type === 'Line')
    .map(drawn => [[...drawn.data_source.data.x], [...drawn.data_source.data.y]])"""


@pytest.fixture(scope="module")
def page():
    require_chromium()
    with tab() as opened:
        yield opened


@pytest.fixture(scope="module")
def treadmill(data, tmp_path_factory):
    """A cohort of two names for Twente's person, who walks and then runs. Every name tries to be more than text."""
    folder = tmp_path_factory.mktemp("treadmill")
    tables = read_toml(data / "twente/walk.toml")
    tables["subject"] |= {"group": GROUP, "model": str(data / "twente" / tables["subject"]["model"])}
    for trial, condition in zip(tables["trial"], (WALK, WALK, RUN), strict=True):
        trial |= {key: str(data / "twente" / trial[key]) for key in ("motion", "forces", "emg")}
        trial |= {"condition": condition, "window_s": [20, 32 if condition == RUN else 25]}
    for name, mass_kg in (("a", 58), ("b", 60)):
        tables["subject"] |= {"name": NAME + name, "mass_kg": mass_kg}
        (folder / f"{name}.toml").write_text(tomli_w.dumps(tables), "utf-8")
    assert nmsgarment("cohort", folder, "--out", folder / "out").status == 0
    return folder / "out"


def check_stands_alone(page, path):
    page.open(path)
    page.value("document.querySelectorAll('details').forEach(folded => folded.open = true)")
    page.wait_for("[...document.images].every(image => image.complete)")
    assert page.value("[...document.images].filter(image => !image.naturalWidth).length") == 0
    assert [url for url in page.requests if not url.startswith(("data:", "blob:"))] == [path.as_uri()]
    assert page.errors == []
    assert path.stat().st_size < 5e6
    assert page.value("document.documentElement.scrollWidth") <= 1060
    return page.value("document.body.innerText")


def test_names_stay_text_in_every_page_and_table(page, treadmill):
    for path, names in ((treadmill, [GROUP, WALK, RUN]), (treadmill / "a", [NAME, GROUP, WALK, RUN])):
        text = check_stands_alone(page, path / "report.html")
        assert all(name in text for name in names)
    tables = sorted(treadmill.glob("*.csv")) + sorted(treadmill.glob("a/**/*.csv"))
    assert len(tables) > 15
    for path in tables:
        cells = pd.read_csv(path, dtype=str, keep_default_na=False).to_numpy(str)
        assert not np.char.startswith(cells, "=").any(), path.name
    assert set(pd.read_csv(treadmill / "comparisons.csv")["condition_b"]) == {f"'{RUN}"}


def test_the_report_leads_with_a_verdict_per_condition_and_folds_the_details(page, treadmill):
    page.open(treadmill / "a/report.html")
    boxes = page.value("[...document.querySelectorAll('#verdict .box')].map(box => [box.className, box.innerText])")
    assert [(grade, text.startswith(name)) for (grade, text), name in zip(boxes, (WALK, RUN), strict=True)] == [
        ("box fair", True),
        ("box poor", True),
    ]
    shown = page.value("document.body.innerText")
    order = [NAME, "Poor: do not rely", "Mean gait cycles", "Warnings", "Remarks (", "Zoom into a trial", "Details"]
    assert [shown.index(part) for part in order] == sorted(shown.index(part) for part in order)
    assert "The EMG is envelopes already" not in shown
    scores = pd.read_csv(treadmill / "a/metrics.csv").query("held_out")["stance_r2"]
    assert re.findall(r"trial, R² is (-?[\d.]+),", shown) == [f"{r2:.3f}" for r2 in scores]


def test_dragging_zooms_into_the_trials_own_torque(page, treadmill):
    page.open(treadmill / "a/report.html")
    page.wait_for(f"{SHOWN} === '20.00 to 25.00 s'")
    page.value("document.getElementById('zoom-trial').selectedIndex = 2")
    page.value("document.getElementById('zoom-trial').dispatchEvent(new Event('change'))")
    page.wait_for(f"{SHOWN} === '20.00 to 32.00 s'")
    assert page.value("document.querySelectorAll('#zoom-plots .bk-Figure').length") == 2
    page.value("document.getElementById('zoom-plots').scrollIntoView(); new Promise(requestAnimationFrame)")
    top = page.value("document.getElementById('zoom-plots').getBoundingClientRect().y")
    page.drag((400, top + 100), (550, top + 100))
    start_s, end_s = map(float, re.findall(r"[\d.]+", page.wait_for(f"!{SHOWN}.startsWith('20.00') && {SHOWN}")))
    assert 23 < start_s < end_s < 27
    for (time_s, drawn_nm), file in zip(page.value(LINES), ("inverse_dynamics.sto", "torques.sto"), strict=True):
        assert [time_s[0], time_s[-1]] == pytest.approx([start_s, end_s], abs=0.03)
        plantar_flexion_nm = -table(treadmill / "a/run81" / file).select("ankle_angle_r_moment").at(np.array(time_s))
        np.testing.assert_allclose(drawn_nm, plantar_flexion_nm[:, 0], atol=0.1)
    assert page.errors == []


def test_the_page_of_both_legs(page, data, tmp_path):
    tables = read_toml(data / "gait2392/kinetics.toml")
    tables["subject"] |= {"side": "both", "name": NAME}
    tables["trial"][0]["condition"] = WALK
    for given, keys in ((tables["subject"], ("static", "model")), (tables["trial"][0], ("motion", "forces"))):
        given |= {key: str(data / "gait2392" / given[key]) for key in keys if key in given}
    (tmp_path / "both.toml").write_text(tomli_w.dumps(tables), "utf-8")
    assert nmsgarment("run", tmp_path / "both.toml", "--out", tmp_path, "--figures").status == 0
    text = check_stands_alone(page, tmp_path / "report.html")
    assert all(part in text for part in (NAME, WALK, "Peak plantar flexion symmetry (%)"))
    assert (tmp_path / "figures/torques.pdf").is_file()


def test_hours_of_torque_are_thinned_to_fit_the_page():
    joints = Coordinate("ankle_angle", "right"), Coordinate("knee_angle", "right")
    noise = np.random.default_rng(0).normal(0, 30, (3 * 360_000, 2))
    torque = series(noise, channels=[joint.moment for joint in joints])
    given = {"kinematics": replace(torque, channels=("a", "b")), "torque": torque, "torque_margin": torque}
    result = Result(name="long", use="validate", held_out=True, coordinates=joints, **given)
    (packed,) = zoom.trials(SimpleNamespace(trials=[result]))
    assert packed["is_thinned"]
    assert len(str(packed)) + len(zoom.library()) < 4e6
