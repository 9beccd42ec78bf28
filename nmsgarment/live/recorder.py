"""The raw data of a live session, as a study that `predict` reads. It is whole on disk every second."""

import os
from collections.abc import Mapping, Sequence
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
        self._file.write(rows.astype("<f4").tobytes())
        self._rows += len(rows)

    def flush(self) -> None:
        self._file.seek(0)  # which writes the rows first
        header = {"descr": "<f4", "fortran_order": False, "shape": (self._rows, self._channels)}
        np.lib.format.write_array_header_1_0(self._file, header)
        assert self._file.tell() == _HEADER_BYTES  # numpy leaves room for the first axis to grow
        self._file.seek(0, os.SEEK_END)

    def close(self) -> None:
        with self._file:
            self.flush()


def check_unused(folder: Path) -> None:
    if (folder / STUDY).exists() or any(folder.glob("*.npy")):
        raise InputError("it holds a recording already", "Choose another folder with --out.", folder)


class Recorder:
    """A full disk ends the recording with a note, and the session goes on."""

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
            size = len(wanted.bipolar) if source == BIPOLAR else wanted.garments[source].layout.size
            self._open(
                self._names[source],
                rate_hz,
                [f"{name} (V)" for name in (wanted.bipolar if source == BIPOLAR else range(1, size + 1))],
            )
        for name, rate_hz in zip(self._sensors, imu_rates_hz.values(), strict=True):
            self._open(name, rate_hz, SI_CHANNELS)
        self.describe(1)

    def describe(self, donning: int) -> None:
        if donning == self._donning:
            return
        wanted = self._wanted
        trial: dict[str, Any] = {"name": "live", "use": "validate", "donning": donning, "imu": self._sensors}
        trial["garment"] = {name: self._names[name] for name in wanted.garments}
        trial |= {"emg": self._names[BIPOLAR]} if wanted.bipolar else {}
        study = {
            "garment": {name: {"layout": garment.layout.model_dump()} for name, garment in wanted.garments.items()},
            "bipolar": {muscle: muscle for muscle in wanted.bipolar},
            "files": self._tables,
            "trial": [trial],
        }
        (staged := self._folder / f".{STUDY}").write_text(tomli_w.dumps(study), "utf-8")
        staged.replace(self._folder / STUDY)
        self._donning = donning

    def add_emg(self, source: str, volts: np.ndarray) -> None:
        self._attempt("add", [self._names[source]], volts)

    def add_sensor(self, segment: str, samples: np.ndarray) -> None:
        self._attempt("add", [f"imu_{segment}.npy"], samples)

    def flush(self) -> None:
        self._attempt("flush", list(self._files))

    def close(self) -> None:
        self._attempt("close", list(self._files))

    def _open(self, name: str, rate_hz: float, channels: Sequence[str]) -> None:
        self._files[name] = _Growing(self._folder / name, len(channels))
        self._tables[name] = {"rate_hz": rate_hz, "names": list(channels)}

    def _attempt(self, action: str, names: Sequence[str], *arguments: np.ndarray) -> None:
        try:
            for name in (name for name in names if name in self._files):
                getattr(self._files[name], action)(*arguments)
        except OSError as error:
            self._files = {}
            message = f"The recording has stopped ({error.strerror}). All but its last second is kept."
            self.faults.append(Note("recording-stopped", message))
