"""The study files of the public data sets, as the benchmarks use them."""

from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any

Tables = dict[str, Any]

_SCHREIBER_KG = {"2014001": 67.0, "2014007": 65.0, "2014015": 67.0, "2014019": 73.8, "2014025": 80.5}
_SCHREIBER_KG |= {"2014030": 60.7, "2014048": 61.5, "2015007": 60.2, "2015032": 50.8, "2015043": 74.0}
_SCHREIBER_EMG = {"TA": "tibialis_anterior", "SOL": "soleus", "GM": "gastrocnemius_medialis"}
_SCHREIBER_EMG |= {"VM": "vastus_medialis", "RF": "rectus_femoris", "ST": "semitendinosus"}
_SPEEDS = {"C1": "slow", "C3": "medium", "C4": "preferred", "C5": "fast"}  # by the condition in a file's name
_TWENTE_EMG = {"SOL": "soleus", "GM": "med_gas", "GL": "lat_gas", "TA": "tib_ant", "ST": "semimem", "BF": "bifemlh"}
_TWENTE_EMG |= {"VL": "vas_lat", "RF": "rect_fem", "VM": "vas_med"}
_STANFORD_EMG = {"SOL": "soleus", "GM": "gasmed", "GL": "gaslat", "VM": "vasmed", "VL": "vaslat", "RF": "recfem"}


def all_of(files: Sequence[str]) -> dict[str, Tables]:
    """Return the tables of every study file, by its path beside the recordings. `files` are the recordings' paths."""
    found = {"stanford-walk/study.toml": _stanford(), "ta-dynamometer/study.toml": _dynamometer()}
    held_out = {"walk45": ("validate", [20, 40]), "run81": ("validate", [20, 40])}
    found["twente/walk.toml"] = _twente({"walk36": ("calibrate", [20, 40])} | held_out)
    found["twente/mixed.toml"] = _twente(dict.fromkeys(["walk36", "run81-early"], ("calibrate", [2, 18])) | held_out)
    for adult in _SCHREIBER_KG:
        walks = sorted(PurePosixPath(file).name for file in files if f"/{adult}_C" in file)
        found[f"schreiber/{adult}/study.toml"] = _schreiber(adult, walks[-2:], calibrating=walks[-2:-1])
        if len(walks) > 2:
            calibrating = [walk for walk in walks[:-2] if walk.endswith(("01.c3d", "02.c3d"))]
            found[f"schreiber/{adult}/speeds.toml"] = _schreiber(adult, walks, calibrating)
    return found


def _schreiber(adult: str, walks: Sequence[str], calibrating: Sequence[str]) -> Tables:
    """Return one adult's study. The walks that are not `calibrating` validate."""
    trials = []
    for walk in walks:
        _, condition, number = PurePosixPath(walk).stem.split("_")
        name = _SPEEDS[condition]
        if condition in ("C1", "C3"):
            name += str(int(number))
        trials.append({"name": name, "use": "calibrate" if walk in calibrating else "validate", "motion": walk})
    return {
        "subject": {"mass_kg": _SCHREIBER_KG[adult], "side": "right", "static": f"{adult}_ST.c3d"},
        "bipolar": {muscle: f"R_{label}" for muscle, label in _SCHREIBER_EMG.items()},
        "trial": trials,
    }


def _twente(trials: Mapping[str, tuple[str, list[int]]]) -> Tables:
    """Return the Twente study with these trials, each with its use and its window. The subject's height is assumed."""
    files = {"motion": "ik.sto", "forces": "XLD.mot", "emg": "emgFilt.sto"}
    entries = []
    for name, (use, window_s) in trials.items():
        folder = name.removesuffix("-early")
        paths = {key: f"{folder}/{file}" for key, file in files.items()}
        entries.append({"name": name, "use": use, "window_s": window_s, **paths})
    return {
        "subject": {"mass_kg": 58, "side": "right", "height_m": 1.68, "model": "gait2392.osim"},
        "bipolar": {muscle: f"{label}_r" for muscle, label in _TWENTE_EMG.items()},
        "trial": entries,
    }


def _stanford() -> Tables:
    """Return the Stanford study, whose one walk is split into a part that calibrates and one that validates."""
    files = {"motion": "results_ik.sto", "reference": "results_id.sto", "emg": "EMG_allMuscles.sto"}
    return {
        "subject": {"side": "left", "model": "Rajagopal_scaled_Sub1_gasAvoid.osim"},
        "bipolar": {muscle: f"{label}_l_activation" for muscle, label in _STANFORD_EMG.items()},
        "trial": [
            {"name": "first", "use": "calibrate", **files, "window_s": [2, 20]},
            {"name": "second", "use": "validate", **files, "window_s": [30, 58]},
        ],
    }


def _dynamometer() -> Tables:
    """Return the study of dorsiflexion on a dynamometer. The subject's mass, height, side and pose are assumed."""
    uses = dict.fromkeys(["Pas_Long2Sho", "Pas_Sho2Long"], "passive")
    uses |= dict.fromkeys(["PL_0_01", "PL_50_01", "PL_100_01", "Ref_Long_01"], "calibrate")
    uses |= dict.fromkeys(["PL_0_02", "PL_50_02"], "validate")
    channels = {
        "pose_deg": {"hip_flexion": 90, "knee_flexion": 90},
        "angles": {"ankle_dorsiflexion": {"channel": "Angle", "scale": -1, "offset_deg": -15}},
        "torques": {"ankle_dorsiflexion": {"channel": "Torque"}},
    }
    return {
        "subject": {"mass_kg": 75, "height_m": 1.78, "side": "right"},
        "bipolar": {"TA": "EMG_TA"},
        "trial": [{"name": name, "use": use, "motion": f"{name}.mat", **channels} for name, use in uses.items()],
    }
