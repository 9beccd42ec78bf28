import json
from dataclasses import replace

import ezc3d
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import nmsgarment, series, table, write_trc

from nmsgarment import InputError
from nmsgarment.io import c3d, poly5, read, storage


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("padova-walk/Walking1.c3d", {"markers": (60, 288, 30), "forces": (1020, 4896, 2), "analog": (1020, 4896, 27)}),
        ("formats/c3d/many_analogs.c3d", {"markers": (100, 710, 32), "analog": (100, 710, 922)}),
        ("formats/poly5/EMG_recording.Poly5", {"analog": (2048, 225104, 3)}),
        ("formats/edf/sub-01_task-isometric_emg.edf", {"analog": (2000, 1000, 128)}),
        ("formats/edf/sub-01_task-isometric_channels.tsv", {"analog": (2000, 1000, 128)}),
        ("formats/xdf/clock_resets.xdf", {"analog": (pytest.approx(92.93, abs=0.01), 27815, 8)}),
        ("formats/text/qualisys_3d.tsv", {"markers": (256, 904, 14)}),
        ("formats/text/vicon_nexus.csv", {"markers": (100, 2, 4), "forces": (300, 6, 2), "analog": (300, 6, 26)}),
        ("gait2392/subject01_walk1.trc", {"markers": (60, 151, 41)}),
        ("gait2392/subject01_walk1_grf.mot", {"forces": (600, 1501, 2)}),
        ("rajagopal/motion_capture_walk.trc", {"markers": (100, 238, 41)}),
        ("rajagopal/grf_run.mot", {"forces": (1000, 5091, 2)}),
        ("rajagopal/emg_walk_raw.anc", {"analog": (2000, 4780, 28)}),
        ("rajagopal/emg_run_raw.csv", {"analog": (1000, 5590, 9)}),
    ],
)
def test_inspect_gives_the_rates_and_counts_that_the_headers_state(data, name, expected):
    streams = json.loads(nmsgarment("inspect", data / name, "--json").out)["streams"]
    assert {s["kind"]: (s["rate_hz"], s["samples"], len(s["channels"])) for s in streams} == expected
    assert not any(name.startswith("unnamed") for s in streams for name in s["channels"])


@pytest.mark.parametrize(
    "name",
    ["padova-walk/Walking1", "formats/c3d/Qualisys", "formats/c3d/FP_Type3", "formats/c3d/type4_duplicate_labels"],
    ids=["type 1", "type 2", "type 3", "type 4"],
)
def test_each_plate_type_pushes_up_from_a_point_on_the_plate_near_a_marker(data, name):
    file = read(data / f"{name}.c3d")
    corners_m = file.plate_corners_m[0]
    up = np.ptp(corners_m, axis=0).argmin()
    frame = file.forces.data[:, 0, up].argmax()
    force_n, moment_nm = file.forces.data[frame, 0].reshape(2, 3)
    point_m = np.cross(force_n, moment_nm) / (force_n @ force_n)
    point_m += force_n * (corners_m[0, up] - point_m[up]) / force_n[up]
    assert 600 < force_n[up] < 1100
    assert np.all((corners_m.min(axis=0) - 0.002 <= point_m) & (point_m <= corners_m.max(axis=0) + 0.002))
    nearest = np.abs(file.markers.time_s - file.forces.time_s[frame]).argmin()
    assert np.nanmin(np.linalg.norm(file.markers.data[nearest] - point_m, axis=1)) < 0.15  # type 3 bears both feet


def test_markers_forces_and_events_share_one_absolute_clock(data):
    file = read(data / "formats/c3d/Qualisys.c3d")
    assert file.markers.start_s == file.forces.start_s == pytest.approx(704 / 200)
    touchdown_s = file.forces.time_s[file.forces.data[:, 1, 2] > 20][0]
    assert touchdown_s == pytest.approx(next(e.time_s for e in file.events if e.label == "RHS"), abs=0.015)


def test_model_outputs_are_dropped_and_repeated_labels_kept_apart(data):
    assert not [c for c in read(data / "formats/c3d/plug_in_gait_walk.c3d").markers.channels if "Moment" in c]
    assert {"RKNE", "RKNE#2"} <= set(read(data / "formats/c3d/type4_duplicate_labels.c3d").markers.channels)


def test_the_three_byte_orders_of_one_trial_agree(data):
    dec, intel, sgi = (read(data / f"formats/c3d/{name}.c3d") for name in ("dec_int", "pc_real", "sgi_int"))
    np.testing.assert_allclose(sgi.markers.data, intel.markers.data, atol=3e-4)
    np.testing.assert_allclose(sgi.forces.data, intel.forces.data, atol=0.01)
    assert sgi.names == intel.names == dec.names
    np.testing.assert_allclose(dec.markers.data, intel.markers.data, atol=3e-4)
    np.testing.assert_allclose(dec.forces.data, intel.forces.data, atol=0.01)


def test_counts_and_microvolts_become_volts(data):
    assert read(data / "rajagopal/emg_walk_raw.anc").analog["SOL"][0] == pytest.approx(-197 * 2.5 / 32768)
    assert 10e-6 < np.median(read(data / "padova-walk/garment/walk1_shank.poly5").analog.data.std(axis=0)) < 50e-6


def test_an_event_past_a_minute_and_an_unsupported_plate(synthetic, tmp_path):
    file = ezc3d.c3d(str(synthetic.with_name("walk1.c3d")))
    file.add_event([1, 2.5], label="Foot Strike", context="Right")
    file["parameters"]["FORCE_PLATFORM"]["TYPE"]["value"] = np.array([2, 6])
    file.write(str(tmp_path / "odd.c3d"))
    found = read(tmp_path / "odd.c3d")
    assert found.events[0].time_s == 62.5
    np.testing.assert_allclose(found.forces["plate1"], read(synthetic.with_name("walk1.c3d")).forces["plate1"])
    assert np.isnan(found.forces["plate2"]).all()
    assert "type 6" in found.notes[0]


@given(st.integers(0, 999), st.integers(2, 300), st.integers(1, 70))
def test_what_is_written_reads_back(tmp_path_factory, seed, samples, channels):
    folder, rng = tmp_path_factory.getbasetemp(), np.random.default_rng(seed)
    volts = series(rng.normal(0, 1e-4, (samples, channels)), 2048, unit="V")
    poly5.write(folder / "a.poly5", volts)
    np.testing.assert_allclose(table(folder / "a.poly5").data, volts.data, rtol=1e-6)

    motion = series(rng.normal(size=(samples, 2)), 60, seed / 60, ["knee_angle_r", "pelvis_tx"], ("rad", "m"))
    storage.write(folder / "a.mot", motion)
    back = table(folder / "a.mot")
    np.testing.assert_allclose(back.data, motion.data, rtol=1e-8)
    np.testing.assert_allclose(back.time_s, motion.time_s, atol=1e-6)

    markers = series(rng.normal(size=(samples, channels, 3)), 100, seed / 100)
    markers.data[rng.uniform(size=(samples, channels)) < 0.2] = np.nan
    c3d.write(folder / "a.c3d", markers, None, None)
    for path in (folder / "a.c3d", write_trc(folder / "a.trc", markers, "mm")):
        np.testing.assert_allclose(read(path).markers.data, markers.data, atol=1e-6)
        assert read(path).markers.start_s == pytest.approx(markers.start_s)


def test_a_wrench_survives_the_trip_through_plate_channels(synthetic, tmp_path):
    file = read(synthetic.with_name("walk1.c3d"))
    shoved = replace(file.forces, data=file.forces.data + np.array([30, -20, 100, 5, 7, -3]))
    c3d.write(tmp_path / "a.c3d", file.markers, shoved, file.plate_corners_m)
    np.testing.assert_allclose(read(tmp_path / "a.c3d").forces.data, shoved.data, atol=1e-3)


def test_only_rotations_leave_degrees(tmp_path):
    columns = "time\t/jointset/knee_r/knee_angle_r/value\tpelvis_tx\tknee_angle_r_moment"
    (tmp_path / "a.sto").write_text(f"x\ninDegrees=yes\nendheader\n{columns}\n0\t90\t2\t3\n1\t90\t2\t3\n")
    found = table(tmp_path / "a.sto")
    assert found.channels[0] == "knee_angle_r"
    np.testing.assert_allclose(found.data[0], [np.pi / 2, 2, 3])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time,TA\n0,0.0015\n0.5,-0.002\n", "utf-8-sig"),
        ("Essai 1\r\n\r\nTime (ms);TA [mV]\r\n0;1,5\r\n500;-2\r\n;\r\n", "utf-16"),
        ('"TA (µV)", "time_s"\n1500, 0\n-2000, 0.5\n', "cp1252"),
    ],
)
def test_csv_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    found = table(tmp_path / "a.csv")
    assert found.rate_hz == 2
    np.testing.assert_allclose(found["TA"], [0.0015, -0.002])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "time,TA\n0,1\n1,x\n", "line 3 holds 'x'"),
        ("a.csv", "time,TA\n0,1\n1,1\n2,1\n9,1\n", "2 s is followed by 9 s"),
        ("a.csv", "TA,GM\n0,1\n1,1\n", "'time' column"),
        ("a.mot", "endheader\ntime a b\n0 1 2\n1 1\n", "line 4 has 2 values"),
        ("a.xyz", "", "not supported"),
        *((f"a.{suffix}", "", "Export it") for suffix in ("c3d", "trc", "sto", "anc", "poly5")),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read(tmp_path / name)


@pytest.mark.parametrize("name", ["walk1.c3d", "walk1_shank.poly5"])
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.99])
def test_a_binary_file_that_is_cut_short_is_refused(synthetic, tmp_path, name, kept):
    raw = synthetic.with_name(name).read_bytes()
    (tmp_path / name).write_bytes(raw[: round(kept * len(raw))])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / name)
