"""Outcomes against an analytic gait, and against the tables of a real walk."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import series, table

from nmsgarment import Outcomes, Result, Study
from nmsgarment.skeleton.coordinates import Coordinate

TIME_S = np.arange(0, 3.5, 0.002)


def walk(side="right", knee_sign=1, peak_nm=100.0, **changes):
    """Strides of 1 s. In each stance of 0.6 s both joints extend at 1 rad/s, with half a sine of torque."""
    joints = Coordinate("ankle_angle", side), Coordinate("knee_angle", side, knee_sign)
    phase_s = (TIME_S - 0.2) % 1
    extending_nm = peak_nm * np.sin(np.pi * phase_s / 0.6) * (phase_s < 0.6)
    flexed_rad = np.where(phase_s < 0.6, 0.6 - phase_s, 1.5 * (phase_s - 0.6))
    signs = [1, knee_sign]
    torque = series(-np.outer(extending_nm, signs), 500, channels=[joint.moment for joint in joints])
    given = {
        "kinematics": series(np.outer(flexed_rad, signs), 500, channels=[joint.name for joint in joints]),
        "reference": torque,
        "inverse_dynamics": torque,
        "stance": phase_s < 0.6,
        "foot_strikes_s": (0.2, 1.2, 2.2),
        "toe_offs_s": (0.8, 1.8, 2.8),
    }
    person = {"subject": "a", "condition": "walk", "mass_kg": 50.0, "coordinates": joints}
    return Result(name="walk1", use="validate", held_out=True, **person, **given | changes)


def by_stride(result):
    return result.outcomes().pivot(index="stride", columns="measure", values="value")


@given(st.sampled_from(["right", "left"]), st.sampled_from([1, -1]), st.floats(10, 300))
def test_the_measures_are_the_analytic_ones_on_either_leg_and_with_either_sign_of_the_knee(side, knee_sign, peak_nm):
    result = walk(side, knee_sign, peak_nm)
    area = peak_nm * 1.2 / np.pi
    expected = {"stride_time_s": 1, "stance_time_s": 0.6, "stance_share_percent": 60, "knee_range_deg": np.degrees(0.6)}
    for way, joint in (("plantar_flexion", "ankle"), ("knee_extension", "knee")):
        expected |= {f"peak_{way}_nm": peak_nm, f"peak_{way}_nm_kg": peak_nm / 50, f"peak_{way}_timing_percent": 30}
        expected |= {f"{way}_impulse_nms": area, f"{joint}_work_generated_j_kg": area / 50}
        expected |= {f"peak_{joint}_power_generated_w": peak_nm, f"{joint}_work_absorbed_j": 0}
    assert by_stride(result).loc[1, list(expected)].to_dict() == pytest.approx(expected, rel=2e-3, abs=1e-3)
    at_30 = result.curves().query("stride == 2 and percent == 30").set_index("measure")["value"]
    assert at_30[["knee_extension_nm_kg", "knee_flexion_deg"]].tolist() == pytest.approx(
        [peak_nm / 50, np.degrees(0.3)]
    )


def test_a_last_stance_counts_if_it_is_on_a_plate_but_has_no_stride_time():
    found = by_stride(walk())
    assert found["peak_plantar_flexion_nm"].tolist() == pytest.approx([100] * 3)
    assert found["stride_time_s"].isna().tolist() == [False, False, True]
    assert by_stride(walk(stance=TIME_S < 2)).index.tolist() == [1, 2]


def test_a_gap_that_may_hide_the_peak_gives_no_number():
    whole = walk().reference
    torn = replace(whole, data=np.where(np.abs(TIME_S - 1.5)[:, None] < 0.05, np.nan, whole.data))
    assert by_stride(walk(inverse_dynamics=torn))["peak_plantar_flexion_nm"].isna().tolist() == [False, True, False]


def test_a_trial_without_steps_is_measured_as_a_whole():
    held = walk(foot_strikes_s=(), toe_offs_s=())
    assert by_stride(held)["peak_knee_extension_nm"].to_dict() == pytest.approx({0: 100})
    assert held.curves().empty


def test_symmetry_is_right_minus_left_in_percent_of_their_mean():
    rows = Outcomes.from_results([walk(peak_nm=120), walk("left", peak_nm=80)]).table.query("side == 'both'")
    found = rows.set_index("measure")["value"]
    assert found[["peak_plantar_flexion_symmetry_percent", "stride_time_symmetry_percent"]].tolist() == pytest.approx(
        [40, 0]
    )


@pytest.mark.slow
def test_a_real_walks_peaks_are_those_of_its_tables(fused_run):
    out = fused_run[0]
    rows = pd.read_csv(out / "outcomes.csv").set_index(["trial", "source", "measure"])["value"]
    for trial in ("preferred", "fast"):
        (stride,) = pd.read_csv(out / trial / "strides.csv").itertuples()
        span_s = stride.start_s, stride.start_s + stride.duration_s
        for source, file in (("inverse_dynamics", "inverse_dynamics.sto"), ("estimate", "torques.sto")):
            peak_nm = -np.nanmin(table(out / trial / file).crop(*span_s)["ankle_angle_r_moment"])
            assert rows[trial, source, "peak_plantar_flexion_nm_kg"] == pytest.approx(peak_nm / 73.8, rel=1e-5)
        assert rows[trial, "estimate", "peak_plantar_flexion_nm"] == pytest.approx(-stride.ankle_min_nm, rel=0.01)
        loads = table(out / trial / "joint_loads.sto").crop(stride.start_s, stride.start_s + stride.stance_s)
        assert rows[trial, "estimate", "peak_knee_contact_n"] == pytest.approx(np.nanmax(loads["knee_contact_r"]), 1e-5)


@pytest.mark.slow
def test_a_study_without_emg_has_outcomes_and_its_toe_offs_need_no_plates(data):
    study = Study.from_file(data / "gait2392/kinetics.toml")
    model = study.fit()
    on_plates = model.predict(study.trial("walk1"))
    assert set(on_plates.outcomes()["source"]) == {"inverse_dynamics"}
    assert by_stride(on_plates).loc[1, "peak_plantar_flexion_nm_kg"] == pytest.approx(1.6, abs=0.25)
    trial = {"name": "walk1", "use": "calibrate", "motion": study.trial("walk1")._entry.motion, "plates": []}
    from_markers = model.predict(
        Study.from_file(data / "gait2392/kinetics.toml", settings={"trial": [trial]}).trials[0]
    )
    assert from_markers.toe_offs_s == pytest.approx(on_plates.toe_offs_s, abs=0.04)
    assert len(from_markers.toe_offs_s) == 2
