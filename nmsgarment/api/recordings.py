"""One recording, with no study round it."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from nmsgarment import io
from nmsgarment.io import FileOptions, Recording
from nmsgarment.runtime import log
from nmsgarment.runtime.settings import validated
from nmsgarment.signals import TimeSeries


def read(
    path: str | PathLike[str],
    *,
    rate_hz: float | None = None,
    unit: str | None = None,
    variable: str | None = None,
    names: Sequence[str] | None = None,
    encoding: str | None = None,
) -> Recording:
    """Read a recording in any of the formats of docs/formats.md, or with a registered reader.

    Parameters
    ----------
    path : str or path
        Its suffix tells the format.
    rate_hz : float, optional
        For a file that states no rate.
    unit : str, optional
        Of the channels that state none, such as "uV".
    variable : str, optional
        The array of a MATLAB or NumPy file, or the stream of an XDF file.
    names : list of str, optional
        Of an array's channels.
    encoding : str, optional
        Of text that is no Unicode, such as "cp1250".

    Returns
    -------
    Recording
        In SI units and the lab's own axes. Its notes also go to the logger.

    Raises
    ------
    InputError
        If the file is missing, damaged or of an unknown format.

    Examples
    --------
    >>> recording = nmsgarment.read("walk1.c3d")
    >>> recording.markers.unit, recording.forces.channels
    ('m', ('plate1', 'plate2'))
    """
    given = {"rate_hz": rate_hz, "unit": unit, "variable": variable, "names": names, "encoding": encoding}
    recording = io.read(Path(path), validated(FileOptions, given))
    log.warn(f"{Path(path).name}: {note}" for note in recording.notes)
    return recording


def extract_envelopes(
    emg: Any,
    layout: str | Mapping[str, Any] = "shank-8x8",
    *,
    method: str | None = None,
    pairs: Mapping[str, Sequence[int]] | None = None,
    foot_strikes_s: Sequence[float] | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> TimeSeries:
    """Turn one garment recording into muscle envelopes. It needs no motion and no OpenSim.

    The method is fitted to this recording itself. To put several on one scale, make a study of them, and fit that
    with ``torque=None``.

    Parameters
    ----------
    emg : str, path, TimeSeries, DataFrame or Recording
        The raw signals of the electrodes, as `Study.from_data` takes them.
    layout : str or dict, default "shank-8x8"
        "shank-8x8", "thigh-8x8", or any other `layout` of a study file.
    method : str, optional
        "auto", "pairs", "cnn", "edn", "nnmf", "nnmf-knn" or a plug-in. By default "pairs" if those are given,
        else "auto".
    pairs : dict, optional
        Two electrodes for each muscle, from 1, such as ``{"TA": [6, 7]}``.
    foot_strikes_s : list of float, optional
        Of this leg. "nnmf" and "nnmf-knn" need at least four.
    settings : dict, optional
        The study file's tables `emg`, `methods` and `files`.
    seed : int, default 0
        The same seed gives the same result on one machine.

    Returns
    -------
    TimeSeries
        One channel per muscle at 100 Hz: 0 at rest, and 1 at its peak. Warnings go to the logger.

    Raises
    ------
    InputError
        If the channels do not fit the layout, too many electrodes are bad, or the method does not suit the garment.

    Examples
    --------
    >>> nmsgarment.extract_envelopes("walk1_shank.poly5", pairs={"TA": [6, 7], "SOL": [42, 43]}).channels
    ('TA', 'SOL')
    """
    from nmsgarment.api.study import Study  # which loads torch, and `read` needs none

    trial = {"name": "recording", "use": "calibrate", "garment": {"leg": emg}, "foot_strikes_s": foot_strikes_s}
    tables = {**(settings or {}), "garment": {"leg": {"layout": layout, "pairs": pairs or {}}}}
    study = Study.from_data([trial], **tables)
    model = study.fit(envelopes=method, torque=None, seed=seed)
    result = model.predict(study.trials[0])
    log.warn(f"Electrode {number} is left out: {reason}." for number, reason in result.bad_electrodes["leg"].items())
    assert result.envelopes is not None
    return result.envelopes
