"""Each format against the library or the numbers that made it, and then damaged."""

import re
import struct
import subprocess
import sys
import tracemalloc
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import NAMES, RATE_HZ, WRITERS, sample
from scipy.io import savemat
from support import ROOT, nmsgarment

from nmsgarment import InputError
from nmsgarment.io import FileOptions, read

STATED = FileOptions(rate_hz=RATE_HZ, unit="V", names=NAMES)


def opened(path):
    return read(path, STATED if path.suffix == ".npy" else FileOptions(unit="V"))


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.trc"])
@settings(max_examples=8)
@given(seed=st.integers(0, 999), frames=st.integers(2, 30))
def test_each_format_gives_the_volts_that_were_written(tmp_path_factory, name, seed, frames):
    path, volts = sample(tmp_path_factory.getbasetemp(), name, seed, 5 * frames)
    found = opened(path).analog
    assert (found.channels, found.units) == (("TA", "SOL"), ("V", "V"))
    assert (found.rate_hz, found.start_s) == pytest.approx((RATE_HZ, 0))
    np.testing.assert_allclose(found.data, volts, atol=2e-8)


@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_is_read_or_refused_in_little_memory(tmp_path, name):
    raw, rng = sample(tmp_path, name)[0].read_bytes(), np.random.default_rng(0)
    opened(tmp_path / name)
    filled = np.flatnonzero(np.frombuffer(raw, "u1"))
    for _ in range(60):
        damaged = bytearray(raw)
        for at in rng.choice(filled, rng.integers(1, 4)) + rng.integers(0, 3):
            patch = [rng.bytes(1), b"\xff\xff\xff\x7f", b"\0", b"99999999", b"\n"][rng.integers(5)]
            damaged[at : at + len(patch)] = patch
        (tmp_path / name).write_bytes(damaged[: rng.integers(len(raw))] if rng.uniform() < 0.2 else damaged)
        tracemalloc.start()
        with suppress(InputError):
            assert all(len(series) for _, series in opened(tmp_path / name).streams)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak_bytes < 20e6


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("a.csv", "vicon.csv", "a.anc")])
def test_a_file_that_states_its_length_is_refused_when_cut(tmp_path, name):
    raw = sample(tmp_path, name, samples=2040)[0].read_bytes()
    cut = raw[: len(raw) * 2 // 3]
    (tmp_path / name).write_bytes(cut[: cut.rindex(b"\n") + 1] if name.endswith(("sv", "trc", "mot", "txt")) else cut)
    with pytest.raises(InputError, match="cut short"):
        opened(tmp_path / name)


def claims(folder):
    """Files of about a kilobyte whose headers announce two gigabytes or more."""

    def changed(name, old, new, kept=None):
        raw = sample(folder, name)[0].read_bytes()
        assert old in raw, name
        (folder / name).write_bytes(raw.replace(old, new, 1)[:kept])
        return folder / name

    yield changed("a.c3d", struct.pack("<4H", 2, 10, 1, 4), struct.pack("<4H", 2000, 10, 1, 65534))
    yield changed("a.poly5", struct.pack("<Hi", 4, 20), struct.pack("<Hi", 4, 2**28), 1000)
    yield changed("a.edf", b"4       0.01", b"999999990.01")
    yield changed("a.xdf", struct.pack("<BI", 4, 20), struct.pack("<BI", 4, 2**28))
    yield changed("a.npy", b"(2, 20), }       ", b"(2, 200000000), }")
    yield changed("v5.mat", struct.pack("<4I", 5, 8, 1, 2), struct.pack("<4I", 5, 8, 1, 2**28))
    yield changed("a.trc", b"\t20\t", b"\t50000000\t")
    yield changed("a.mot", b"nRows=20", b"nRows=100000000")
    with h5py.File(sample(folder, "v73.mat")[0], "r+") as file:
        file.create_dataset("large", (64, 2**22), float, chunks=True)
    yield folder / "v73.mat"


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_a_claim_of_two_gigabytes_is_refused_under_a_memory_cap(tmp_path):
    script = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
from nmsgarment.cli import main
for sys.argv[1:] in [["inspect", path] for path in sys.argv[1:]]:
    try:
        main()
    except SystemExit as ended:
        assert ended.code == 2
"""
    ended = subprocess.run([sys.executable, "-c", script, *claims(tmp_path)], capture_output=True, text=True, cwd=ROOT)
    assert (ended.returncode, ended.stderr.count("cut short")) == (0, 9), ended.stderr


@pytest.mark.parametrize(
    ("values", "rate_hz", "message"),
    [(np.ones((2, 90_000)), 1, "limit is 24 h"), (np.ones((10_001, 10_002), bool), 500, "limit is 10000")],
    ids=["duration", "channels"],
)
def test_the_limits(tmp_path, values, rate_hz, message):
    np.savez_compressed(tmp_path / "a.npz", emg=values, fs=rate_hz)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npz")


def test_an_array_needs_a_rate_and_no_pickle_is_loaded(tmp_path):
    assert "--rate" in nmsgarment("inspect", sample(tmp_path, "a.npy")[0]).err
    assert "20 samples at 250 Hz" in nmsgarment("inspect", tmp_path / "a.npy", "--rate", 250).out
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npy", STATED)


def test_channels_at_other_rates_keep_their_own_clock(tmp_path):
    edf, delsys = (read(sample(tmp_path, name)[0]) for name in ("a.edf", "delsys.csv"))
    assert (edf.channel("knee").rate_hz, edf.events[0].label) == (100, "go")
    np.testing.assert_allclose(edf.channel("Knee").data[:, 0], np.linspace(0, np.pi / 2, 4), atol=1e-4)
    assert (delsys.channel("ACC").rate_hz, delsys.channel("ACC").data.tolist()) == (100, [[1.5]] * 3)


def test_delsys_time_columns_may_be_numbered(tmp_path):
    (tmp_path / "a.csv").write_text("X[s] 1,EMG,X[s] 2,ACC\n0,1,0,5\n0.001,2,0.01,6\n0.002,3,,\n")
    recording = read(tmp_path / "a.csv")
    assert [recording.channel(name).rate_hz for name in ("EMG", "ACC")] == [1000, 100]


def test_the_real_delsys_export_is_cut_short_and_reads_once_its_header_says_so(data, tmp_path):
    with pytest.raises(InputError, match="cut short: its header announces 81141 rows, and 2519"):
        read(path := data / "formats/text/delsys_trigno.csv")
    (tmp_path / "a.csv").write_bytes(re.sub(rb"points: \d+", b"points: 2", path.read_bytes()))
    fast, slow = read(tmp_path / "a.csv").analogs
    assert (fast.rate_hz, fast.data.shape, fast.units[0], fast.data[-1, 0]) == (1259.259, (2519, 2), "V", 0.0002955825)
    assert (slow.rate_hz, len(slow.channels), slow.units[3]) == (148.1481, 12, "°/s")


def test_real_text_exports_and_the_pause_of_an_xdf(data):
    qualisys, vicon = (read(data / "formats/text" / name) for name in ("qualisys_3d.tsv", "vicon_nexus.csv"))
    np.testing.assert_allclose(qualisys.markers["Hip"][0], [-0.853445, 0.066329, -1.027941])
    np.testing.assert_allclose(vicon.markers["Angelica:HV"][1], [0.209475, 1.21982, 1.78088])
    assert np.isnan(vicon.markers["Angelica:CM_E"]).all()
    xdf = read(data / "formats/xdf/clock_resets.xdf")
    assert np.isnan(xdf.analog.crop(139, 411).data).all()
    assert np.isfinite(xdf.analog.at([event.time_s for event in xdf.events])).all(axis=1).mean() > 0.98


def test_a_vicon_plate_gives_the_wrench_about_the_labs_origin(tmp_path):
    force_n, point_m, centre_m = np.array([30, -40, -700]), np.array([0.3, 0.6, 0]), np.array([0.25, 0.5, 0])
    row = ",".join(
        map(str, [*force_n, *(1000 * np.cross(point_m - centre_m, force_n) + [0, 0, 2000]), *1000 * point_m])
    )
    head = "Devices\n100\n,,P - Force,,,P - Moment,,,P - CoP,,\nFrame,Sub Frame,Fx,Fy,Fz,Mx,My,Mz,Cx,Cy,Cz\n"
    (tmp_path / "a.csv").write_text(f"{head},,N,N,N,N.mm,N.mm,N.mm,mm,mm,mm\n51,0,{row}\n52,0,{row}\n")
    forces = read(tmp_path / "a.csv").forces
    assert forces.start_s == 0.5
    np.testing.assert_allclose(forces.data[0, 0], [*force_n, *np.cross(point_m, force_n) + np.array([0, 0, 2])])


def test_names_and_rates_stay_with_their_own_array(tmp_path):
    values, labels = np.ones((9, 2)), np.array(NAMES, object)
    savemat(tmp_path / "a.mat", {"angles": values, "emg": values, "labels": labels, "fs": 5})
    assert read(tmp_path / "a.mat").analog.channels == ("angles1", "angles2", "emg1", "emg2")
    savemat(tmp_path / "a.mat", {"emg": {"data": values, "labels": labels, "fs": 5}, "force": {"data": values[:4]}})
    assert read(tmp_path / "a.mat").analog.channels == ("TA", "SOL")
    with pytest.raises(InputError, match="states no rate"):
        read(tmp_path / "a.mat", FileOptions(variable="force.data"))
