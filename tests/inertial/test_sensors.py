from dataclasses import replace

import numpy as np
import pytest
import vqf
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import rms

from nmsgarment import InputError, read
from nmsgarment.inertial import channels, sensors, tilt, units
from nmsgarment.inertial.channels import ImuSettings


@pytest.fixture(scope="module")
def walk(data):
    return read(data / "vermont/walk1_imu.csv").analog


def of(*streams, **settings):
    return sensors.of_streams(streams, "right", ImuSettings(**settings))


@pytest.mark.parametrize(
    "form", ["{s}_{q}_{a}", "Right {S} {Q}.{A}", "R_{s}_{q}{a}", "walk.{s}_right.x / {Q}_{A}_g", "{s}{Q}{A}"]
)
@pytest.mark.parametrize("words", [("thigh", "shank", "acc", "gyr"), ("femur", "tibia", "accel", "gyroscope")])
def test_channels_are_found_by_their_words_and_the_other_leg_is_passed_over(form, words):
    labels = [
        form.format(s=s, S=s.title(), q=q, Q=q.title(), a=a, A=a.upper())
        for s in words[:2]
        for q in words[2:]
        for a in "xyz"
    ]
    found = channels.find(["left_thigh_acc_x", "thigh_mag_x", "thigh FreeAcc_X", *labels], "right", ImuSettings())
    assert found == {"thigh": {"acc": [3, 4, 5], "gyr": [6, 7, 8]}, "shank": {"acc": [9, 10, 11], "gyr": [12, 13, 14]}}


@pytest.mark.parametrize(
    ("kind", "unit", "factor"),
    [("acc", unit, 1) for unit in ("m/s²", "m/s^2", "m/s/s", "m s-2", "meters per second squared")]
    + [("gyr", unit, np.pi / 180) for unit in ("°/s", "deg/sec", "dps", "degrees per second")],
)
def test_units_in_their_usual_spellings(kind, unit, factor):
    assert units.factor(kind, unit) == factor


@pytest.mark.parametrize("factors", [(1, 1), (9.80665, np.pi / 180)])
def test_units_that_are_not_stated_are_told_by_their_size(walk, factors):
    found, notes = of(replace(walk, data=walk.data * np.tile(np.repeat(factors, 3), 2), unit=""))
    np.testing.assert_allclose(found.data, of(walk)[0].data)
    assert notes[0].code == "unit-assumed"


def test_faults_are_named(walk):
    gyroscopes = np.array(["gyr" in name for name in walk.channels])
    for stream, message in [
        (walk.select(walk.channels[:6]), "no inertial sensor for the right shank"),
        (walk.select(walk.channels[:9]), "shank's sensor has no gyroscope"),
        (walk.select(walk.channels[:-1]), "lacks some of its axes"),
        (replace(walk, unit=("counts",) * 12), "the unit 'counts' is unknown"),
        (replace(walk, data=walk.data * 4096, unit=""), "which is not gravity"),
        (replace(walk, unit=tuple("rad/s" if g else "g" for g in gyroscopes)), "does not suit its movement"),
        (replace(walk, data=np.where(gyroscopes, np.radians(walk.data), walk.data)), "does not suit its movement"),
        (replace(walk, data=np.tile(walk.data[:, :6], 2)), "the same signals"),
        (replace(walk, data=walk.data * np.repeat([1, 0], 6)), "recorded nothing"),
    ]:
        with pytest.raises(InputError, match=message):
            of(stream)


def test_a_gyroscope_that_clips_is_reported_and_its_peaks_are_restored_in_part(walk):
    (whole, quiet), clipped = of(walk), replace(walk, data=walk.data.clip(-250, 250))
    found, notes = of(clipped)
    assert not quiet
    assert "The shank's gyroscope clips at 250°/s" in " ".join(map(str, notes))
    peaks = abs(whole.data) > np.radians(250)
    peaks[..., :3] = False
    assert rms((found.data - whole.data)[peaks]) < 0.7 * rms(abs(whole.data[peaks]) - np.radians(250))


def test_the_tilt_of_xsens_files_is_near_that_of_their_own_filter(data):
    streams = []
    for name in ("00B40BA5", "00B40B91"):
        analog = read(data / f"formats/xsens/{name}.txt").analog
        streams.append(replace(analog, channels=tuple(f"{name} / {label}" for label in analog.channels)))
    ours = tilt.tilted(of(*streams, thigh="00B40BA5", shank="00B40B91")[0])
    for index, stream in enumerate(streams):
        theirs = Rotation.from_quat(stream.data[:, -4:], scalar_first=True).inv().apply([0, 0, 1])
        assert np.degrees(rms(np.linalg.norm(ours.data[:, index, :3] - theirs[: len(ours)], axis=1))) < 3


def test_opensenses_orientations_give_the_tilt_that_they_were_made_from(walk, tmp_path):
    raw = of(walk)[0]
    turned = [
        vqf.offlineVQF(*(np.ascontiguousarray(raw[name][:, at : at + 3]) for at in (3, 0)), None, 0.004)["quat6D"]
        for name in raw.channels
    ]
    rows = [
        f"{t:.3f}\t" + "\t".join(",".join(map(str, q)) for q in pair)
        for t, *pair in zip(raw.time_s, *turned, strict=True)
    ]
    header = ["DataRate=250", "DataType=Quaternion", "version=3", "endheader", "time\tfemur_r_imu\ttibia_r_imu"]
    (tmp_path / "o.sto").write_text("\n".join(header + rows))
    again = tilt.tilted(of(read(tmp_path / "o.sto").analog)[0])
    assert np.degrees(rms((again.data - tilt.tilted(raw).data)[..., :3])) < 0.3


@given(st.floats(-3, 3), st.floats(-3, 3), st.integers(0, 1000))
def test_the_pitch_does_not_depend_on_the_heading_or_the_mounting(pitch_rad, heading_rad, seed):
    mounting = Rotation.random(rng=np.random.default_rng(seed))
    to_world = Rotation.from_euler("zyx", [pitch_rad, heading_rad, np.pi / 2]) * mounting  # where z is up
    up = tilt.up(to_world.as_quat(scalar_first=True))
    assert tilt.pitches(up[None, None], mounting.as_matrix()[None]).item() == pytest.approx(pitch_rad, abs=1e-6)
