"""A study whose tables hold data where a study file names files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nmsgarment.errors import InputError, concerning
from nmsgarment.io import Recording, memory
from nmsgarment.study.config.reading import checked, legs_of
from nmsgarment.study.recordings.access import Recordings

_TITLE = Path("study")  # in place of the study file's name
_TRIAL_KEYS = ("motion", "forces", "reference", "emg", "imu", "ultrasound")


def recordings_of(tables: Mapping[str, Any]) -> dict[str, Recordings]:
    """Make each leg's recordings, by side, from tables that hold data in place of the names of files.

    Each piece of data gets a name, such as walk1.emg, by which the tables and the messages refer to it.
    """
    store = _Store()
    with concerning(_TITLE):
        legs = legs_of(tables)
        for side, leg in legs.items():
            subject = leg.get("subject")
            if isinstance(subject, Mapping):
                leg["subject"] = store.named(subject, ("static", "static_imu", "model"), "subject")
            leg["trial"] = [_trial(store, trial, f".{side}" if len(legs) > 1 else "") for trial in leg["trial"]]
        return {side: Recordings(_TITLE, config, store.by_name) for side, config in checked(legs).items()}


class _Store:
    """The data of a study in memory, by the names that stand for them in its tables."""

    def __init__(self) -> None:
        self.by_name: dict[str, Recording] = {}
        self._name_of: dict[str, str] = {}

    def named(self, table: Mapping[str, Any], keys: tuple[str, ...], prefix: str) -> dict[str, Any]:
        """Store the data under these keys of a table, and return the table with their names in their place."""
        return {key: self._name(value, f"{prefix}.{key}") if key in keys else value for key, value in table.items()}

    def _name(self, value: Any, name: str) -> Any:
        """Store data under `name`, and return the name that they have. A path stays a path.

        Equal data are one recording with one name, so that two trials can be known as windows of it.
        """
        if value is None or isinstance(value, str):
            return value
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, list) and all(isinstance(item, str | os.PathLike) for item in value):
            return [os.fspath(item) for item in value]
        with concerning(name):
            recording = memory.as_recording(value)
        name = self._name_of.setdefault(memory.sha256(recording), name)
        self.by_name.setdefault(name, recording)
        return name


def _trial(store: _Store, trial: Any, ending: str) -> dict[str, Any]:
    """Store a trial's data, and return its table with their names in their place. `ending` follows its name."""
    if not isinstance(trial, Mapping):
        raise InputError(f"a trial is a {type(trial).__name__}", "Give `trials` as a list of dicts.")
    prefix = str(trial.get("name", "trial")) + ending
    table = store.named(trial, _TRIAL_KEYS, prefix)
    garments = table.get("garment")
    if isinstance(garments, Mapping):
        table["garment"] = store.named(garments, tuple(garments), f"{prefix}.garment")
    elif garments is not None:
        raise InputError(f"the `garment` of {prefix} is a {type(garments).__name__}", 'Give {"NAME": DATA}.')
    return table
