"""Spike2's MATLAB export."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from nmsgarment import InputError, read


def channel(title, values, interval_s, units, start_s=0.0):
    return {"title": title, "values": values[:, None], "interval": interval_s, "units": units, "start": start_s}


def test_a_real_export_has_its_titles_rate_units_and_triggers(data):
    path = data / "ta-dynamometer/PL_0_01.mat"
    file = read(path)
    with h5py.File(path) as stored:
        np.testing.assert_allclose(file.channel("Angle").data[:, 0], np.radians(stored["Angle/values"][0]))
        np.testing.assert_array_equal(file.channel("Torque").data[:, 0], stored["Torque/values"][0])
        np.testing.assert_array_equal([e.time_s for e in file.events if e.label == "US"], stored["US/times"][0])
    assert file.analog.rate_hz == pytest.approx(2000)
    assert file.analog.select(["Angle", "Torque", "EMG_TA"]).units == ("rad", "N·m", "V")


def test_each_channel_keeps_its_own_rate_and_start(tmp_path):
    variables = {
        "trial_Ch1": channel("TA", np.arange(2000.0), 0.001, "mV"),
        "trial_Ch2": channel("SOL", np.arange(1999.0), 0.001, "mV", 0.0005),
        "trial_Ch3": channel("Torque", np.arange(100.0), 0.01, "Nm", 1.0),
    }
    savemat(tmp_path / "trial.mat", variables)
    file = read(tmp_path / "trial.mat")
    assert (file.analog.channels, len(file.analog)) == (("TA", "SOL"), 1999)
    assert file.channel("TA").at(1.5)[0, 0] == pytest.approx(1.5)
    assert file.channel("Torque").at(1.5)[0, 0] == pytest.approx(50)


def test_a_stated_rate_reads_the_arrays_as_they_are(tmp_path):
    savemat(tmp_path / "trial.mat", {"TA": channel("TA", np.arange(500.0), 0.001, "V")})
    assert read(tmp_path / "trial.mat", rate_hz=500).analog.channels == ("TA.values",)


def test_a_channel_with_no_interval_is_named(tmp_path):
    savemat(tmp_path / "trial.mat", {"TA": channel("TA", np.arange(500.0), 0.0, "V")})
    with pytest.raises(InputError, match="'TA' has no valid `interval`"):
        read(tmp_path / "trial.mat")
