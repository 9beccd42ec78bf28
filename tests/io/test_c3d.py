from dataclasses import replace

import ezc3d
import numpy as np
import pytest
import samples

from nmsgarment.io import c3d, read


@pytest.mark.slow
def test_every_c3d_reads_as_in_ezc3d(data):
    for path in (path for path in (data / "formats/c3d").iterdir() if "sgi" not in path.name):
        ours, theirs = read(path, convert=False), ezc3d.c3d(str(path), extract_forceplat_data=True)
        point = theirs["parameters"]["POINT"]
        to_m, labels = {"mm": 1e-3, "m": 1}[point["UNITS"]["value"][0]], point["LABELS"]["value"]
        for name in set(labels) & set(ours.markers.channels):
            np.testing.assert_allclose(
                ours.markers[name], to_m * theirs["data"]["points"][:3, labels.index(name)].T, atol=1e-6
            )
        np.testing.assert_allclose(ours.analog.data, theirs["data"]["analogs"][0].T, rtol=1e-6, atol=1e-9)
        assert ours.analog.rate_hz == theirs["header"]["analogs"]["frame_rate"]
        for number, plate in enumerate(theirs["data"]["platform"]):
            loaded = np.linalg.norm(plate["force"], axis=0) > 20
            force_n, moment_nm = np.split(ours.forces.data[loaded, number], 2, axis=1)
            np.testing.assert_allclose(force_n, plate["force"].T[loaded], atol=1e-3)
            # About the centre of pressure, only a torque along the plate's normal is left.
            left_nm = moment_nm - np.cross(to_m * plate["center_of_pressure"].T[loaded], force_n)
            np.testing.assert_allclose(left_nm @ np.diff(ours.plate_corners_m[number], axis=0).T, 0, atol=1e-3)
            np.testing.assert_allclose(left_nm, to_m * plate["Tz"].T[loaded], atol=0.5)


def test_offsets_stored_as_floats_and_labels_that_are_no_utf8(tmp_path):
    samples.c3d(tmp_path / "a.c3d", np.ones((10, 2)), ("RASI", "P?RONE"), ANALOG_OFFSEX=[0.25, -2.0])
    raw = (tmp_path / "a.c3d").read_bytes().replace(b"OFFSET", b"UNUSED").replace(b"OFFSEX", b"OFFSET")
    (tmp_path / "a.c3d").write_bytes(raw.replace(b"P?RONE", b"P\xc9RONE"))
    found = read(tmp_path / "a.c3d")
    assert found.analog.data[0].tolist() == [0.75, 3]
    assert found.markers.channels[1] == "PÉRONE"


@pytest.mark.parametrize("stated", [{}, {"POINT_LONG_FRAMES": [70_000.0]}, {"TRIAL_ACTUAL_END_FIELD": [4464, 1]}])
def test_more_than_65535_frames(tmp_path, stated):
    samples.c3d(tmp_path / "a.c3d", np.ones((5, 2)), TRIAL_ACTUAL_START_FIELD=[1, 0], **stated)
    raw = bytearray((tmp_path / "a.c3d").read_bytes())
    start, raw[8:10] = 512 * (int.from_bytes(raw[16:18], "little") - 1), b"\xff\xff"
    frames = np.ones((70_000, 18), "<f4") * np.arange(70_000, dtype="<f4")[:, None]
    (tmp_path / "a.c3d").write_bytes(raw[:start] + frames.tobytes() + bytes(-frames.nbytes % 512))
    found = read(tmp_path / "a.c3d")
    assert (len(found.markers), found.analog.data[-1, 0]) == (70_000, 69_999)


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


def test_a_wrench_survives_the_trip_through_plate_channels(synthetic, tmp_path):
    file = read(synthetic.with_name("walk1.c3d"))
    shoved = replace(file.forces, data=file.forces.data + np.array([30, -20, 100, 5, 7, -3]))
    c3d.write(tmp_path / "a.c3d", file.markers, shoved, file.plate_corners_m)
    np.testing.assert_allclose(read(tmp_path / "a.c3d").forces.data, shoved.data, atol=1e-3)


def test_a_subjects_name_leaves_the_labels_of_a_c3d(tmp_path):
    stated = {"ANALOG_LABELS": ["Anna Roth:TA", "SOL"], "SUBJECTS_NAMES": ["Anna Roth"]}
    samples.c3d(tmp_path / "a.c3d", np.ones((10, 2)), ("Anna Roth_RASI", "Anna Roth_LASI"), **stated)
    found = read(tmp_path / "a.c3d")
    assert (found.markers.channels[0], found.analog.channels) == ("Anna Roth:RASI", ("TA", "SOL"))
    assert found.channel("Anna Roth:TA").channels == ("TA",)
