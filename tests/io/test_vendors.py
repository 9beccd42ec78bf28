"""Inertial sensors' exports: real ones, and others that are written here in the same forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nmsgarment import InputError
from nmsgarment.inertial import channels, sensors
from nmsgarment.inertial.channels import ImuSettings
from nmsgarment.io import read

QUATERNION = [f"Quat_q{index}" for index in range(4)]


def named(path, name):
    analog = read(path).analog
    return replace(analog, channels=tuple(f"{name} / {label}" for label in analog.channels))


def test_dots_share_their_clock_and_keep_their_rate_when_packets_are_lost(data):
    femur, tibia, lossy = (read(data / f"formats/inertial/dot_{name}.csv") for name in ("RFemur", "RTibia", "LFemur"))
    assert femur.analog.start_s - tibia.analog.start_s == pytest.approx(1 / 30, abs=1e-5)
    assert (lossy.analog.rate_hz, len(lossy.analog)) == (60, 352)
    assert "157 of 352 rows are missing" in lossy.notes[0]


@pytest.mark.parametrize("first_tick", [10**9, 2**32 - 20_000])
def test_dots_with_euler_angles_are_lined_up_by_their_clock_also_where_it_wraps(tmp_path, first_tick):
    time_s = np.arange(200) / 60
    pitch_deg = 30 * np.sin(5 * time_s)
    for name, late, roll in (("thigh", 3, 0), ("shank", 0, 10)):
        rows = [
            f"{k - late + 1},{(first_tick + round(1e6 * time_s[k])) % 2**32},{roll},{pitch_deg[k]},40"
            for k in range(late, 200)
        ]
        (tmp_path / f"{name}.csv").write_text(
            "\n".join(["PacketCounter,SampleTimeFine,Euler_X,Euler_Y,Euler_Z", *rows])
        )
    found, _ = sensors.of_streams([named(tmp_path / f"{n}.csv", n) for n in ("thigh", "shank")], "right", ImuSettings())
    assert found.start_s == pytest.approx(3 / 60, abs=1e-4)
    for segment in found.channels:  # gravity's share along x is minus the sine of the pitch
        np.testing.assert_allclose(found[segment][:, 0] / 9.80665, -np.sin(np.radians(pitch_deg[3:])), atol=1e-3)


@pytest.mark.parametrize("name", ["opensense_00B4227C.txt", "xsens_2022_spaces.txt"])
def test_an_mtws_matrices_put_up_where_its_accelerometer_does(data, name):
    analog = read(data / "formats/inertial" / name).analog
    up = Rotation.from_quat(analog.select(QUATERNION).data, scalar_first=True).inv().apply([0, 0, 9.81])
    np.testing.assert_allclose(up[:5], analog.select(["Acc_X", "Acc_Y", "Acc_Z"]).data[:5], atol=0.2)


def test_apdm_with_a_title_among_its_headers_is_refused(tmp_path):
    lines = ["Format=7,1,,,Lumbar", "Time,Accelerometer,,,", "My walk,,,,", "0,1,2,3,4", "7812,1,2,3,4"]
    (tmp_path / "apdm.csv").write_text("\n".join(lines), "utf-8")
    with pytest.raises(InputError, match="quantities and axes"):
        read(tmp_path / "apdm.csv")


def test_apdm_shimmer_and_theia(data):
    apdm = read(data / "formats/inertial/apdm_format7.csv").analog
    assert (apdm.rate_hz, sum(label.endswith("Gyr_X") for label in apdm.channels)) == (128, 6)
    assert apdm["Right Ankle (5778) Gyr_Y"][0] == 0.396710
    shank = channels.find(apdm.channels, "right", ImuSettings(), needed=())["shank"]
    assert apdm.channels[shank["acc"][0]] == "Right Ankle (5778) Acc_X"
    shimmer = read(data / "formats/text/shimmer_consensys.csv").analog
    assert (len(shimmer.channels), round(shimmer.rate_hz), round(shimmer.start_s)) == (1, 504, 1584614541)
    with pytest.raises(InputError, match="21 segments' rotations in 340 frames, and no markers"):
        read(data / "formats/theia/rotations_only.c3d")


@pytest.mark.parametrize(
    ("wanted", "others"),
    [
        (
            ["Thigh Accel Sensor {} RT", "Noraxon MyoMotion-Segments-Thigh RT-Gyroscope-{}"],
            ["Segments-Thigh RT-Acceleration-{}"],
        ),
        (["Thigh_Accel_WR_{}_CAL", "Thigh_Gyro_{}_CAL"], ["Thigh_Accel_LN_{}_CAL", "Thigh_Gyro_{}_UNCAL"]),
        (["thigh / Quat_q{}"], ["thigh / OriInc_q{}"]),
    ],
)
def test_the_raw_signals_are_picked_among_a_vendors_others(wanted, others):
    labels = [form.format(axis) for form in others + wanted for axis in ("0123" if "_q" in form else "XYZ")]
    columns = [
        column for kind in channels.find(labels, "right", ImuSettings(), ["thigh"])["thigh"].values() for column in kind
    ]
    assert columns == list(range(len(labels) - (4 if len(wanted) == 1 else 6), len(labels)))


@pytest.mark.parametrize("padding", ["", "0"])
@pytest.mark.parametrize("form", ["in labels", "described"])
def test_delsys_channels_keep_their_own_rates_beside_one_clock(tmp_path, form, padding):
    rows = [f"{k / 1000},{np.sin(k):.3f},{1 + k if k < 100 else padding}" for k in range(1000)]
    head = ["Time (s),EMG 1 (mV) (1000 Hz),ACC X (G) (100 Hz)"]
    if form == "described":
        line = "Label: {} Sampling frequency: {} Number of points: {} start: 0 Unit: {} Domain Unit: s"
        head = [line.format("EMG 1", 1000, 1000, "mV"), line.format("ACC X", 100, 100, "g"), "X[s],EMG 1,ACC X"]
    (tmp_path / "a.csv").write_text("\n".join(head + rows))
    file = read(tmp_path / "a.csv")
    assert (file.channel("EMG 1").rate_hz, file.channel("EMG 1").units) == (1000, ("V",))
    assert file.channel("ACC X").rate_hz == 100
    np.testing.assert_array_equal(file.channel("ACC X").data[:, 0], np.arange(1, 101))
