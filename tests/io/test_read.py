import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import series, table, write_trc

from nmsgarment import InputError
from nmsgarment.io import c3d, poly5, read, storage


def test_counts_and_microvolts_become_volts(data):
    assert read(data / "rajagopal/emg_walk_raw.anc").analog["SOL"][0] == pytest.approx(-197 * 2.5 / 32768)
    assert 10e-6 < np.median(read(data / "padova-walk/garment/walk1_shank.poly5").analog.data.std(axis=0)) < 50e-6


@given(st.integers(0, 999), st.integers(2, 300), st.integers(1, 70))
@pytest.mark.slow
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
