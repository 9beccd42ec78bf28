"""The raw data of a live session, as a study that `predict` reads. It is whole on disk every second."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from nmsgarment.errors import InputError
from nmsgarment.inertial.channels import SI_CHANNELS
from nmsgarment.live.wiring import BIPOLAR, Wanted
from nmsgarment.notes import Note

STUDY = "study.toml"
_HEADER_BYTES = 128


class _Growing:
    """A .npy file of (time, channel), whose header follows its rows."""

    def __init__(self, path: Path, channels: int) -> None:
        self._file, self._channels, self._rows = path.open("xb"), channels, 0
        self.flush()

    def add(self, rows: np.ndarray) -> None:
        """Append these rows. They count once the file is flushed."""
        self._file.write(rows.astype("<f4").tobytes())
        self._rows += len(rows)

    def flush(self) -> None:
        """Write the rows, and then a header that counts them."""
        self._file.seek(0)  # which writes the rows first
        header = {"descr": "<f4", "fortran_order": False, "shape": (self._rows, self._channels)}
        np.lib.format.write_array_header_1_0(self._file, header)
        assert self._file.tell() == _HEADER_BYTES  # numpy leaves room for the first axis to grow
        self._file.seek(0, os.SEEK_END)

    def close(self) -> None:
        """Flush the file and close it."""
        with self._file:
            self.flush()


def check_unused(folder: Path) -> None:
    """Refuse a folder that holds a recording already."""
    if (folder / STUDY).exists() or any(folder.glob("*.npy")):
        raise InputError("it holds a recording already", "Choose another folder with --out.", folder)


class Recorder:
    """Writes each source and each sensor into a file. A full disk ends that with a note, and the session goes on."""

    def __init__(
        self, folder: Path, wanted: Wanted, emg_rates_hz: Mapping[str, float], imu_rates_hz: Mapping[str, float]
    ) -> None:
        check_unused(folder)
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._wanted, self._donning = folder, wanted, 0
        self.faults: list[Note] = []
        self._names = {source: f"emg_{number}.npy" for number, source in enumerate(emg_rates_hz, 1)}
        self._sensors = [f"imu_{segment}.npy" for segment in imu_rates_hz]
        self._tables: dict[str, dict[str, Any]] = {}
        self._files: dict[str, _Growing] = {}
        for source, rate_hz in emg_rates_hz.items():
            channels = wanted.bipolar if source == BIPOLAR else range(1, wanted.garments[source].layout.size + 1)
            self._open(self._names[source], rate_hz, [f"{channel} (V)" for channel in channels])
        for name, rate_hz in zip(self._sensors, imu_rates_hz.values(), strict=True):
            self._open(name, rate_hz, SI_CHANNELS)
        self.describe(1)

    def describe(self, donning: int) -> None:
        """Write the study file, with the trial in that donning, unless it says so already."""
        if donning == self._donning:
            return
        wanted = self._wanted
        trial: dict[str, Any] = {"name": "live", "use": "validate", "donning": donning, "imu": self._sensors}
        trial["garment"] = {name: self._names[name] for name in wanted.garments}
        if wanted.bipolar:
            trial["emg"] = self._names[BIPOLAR]
        study = {
            "garment": {name: {"layout": garment.layout.model_dump()} for name, garment in wanted.garments.items()},
            "bipolar": {muscle: muscle for muscle in wanted.bipolar},
            "files": self._tables,
            "trial": [trial],
        }
        staged = self._folder / f".{STUDY}"
        staged.write_text(tomli_w.dumps(study), "utf-8")
        staged.replace(self._folder / STUDY)
        self._donning = donning

    def add_emg(self, source: str, volts: np.ndarray) -> None:
        """Append samples (time, channel) of a garment, or of "bipolar"."""
        self._attempt(lambda file: file.add(volts), [self._names[source]])

    def add_sensor(self, segment: str, samples: np.ndarray) -> None:
        """Append samples (time, 6) of that segment's sensor, in SI."""
        self._attempt(lambda file: file.add(samples), [f"imu_{segment}.npy"])

    def flush(self) -> None:
        """Make all files whole on disk."""
        self._attempt(_Growing.flush, list(self._files))

    def close(self) -> None:
        """Make all files whole, and close them."""
        self._attempt(_Growing.close, list(self._files))

    def _open(self, name: str, rate_hz: float, channels: Sequence[str]) -> None:
        self._files[name] = _Growing(self._folder / name, len(channels))
        self._tables[name] = {"rate_hz": rate_hz, "names": list(channels)}

    def _attempt(self, action: Callable[[_Growing], None], names: Sequence[str]) -> None:
        """Do that to the files of these names. If it fails, stop recording and leave a note in `faults`."""
        try:
            for name in names:
                if name in self._files:
                    action(self._files[name])
        except OSError as error:
            self._files = {}
            message = f"The recording has stopped ({error.strerror}). All but its last second is kept."
            self.faults.append(Note("recording-stopped", message))
