import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import edited, table, write_trc

from nmsgarment import Study
from nmsgarment.io import c3d, poly5, read


def saved(study, folder):
    """All of the saved model but the hashes of its inputs."""
    Study.from_file(study).fit(torque="fused").save(folder)
    description = json.loads((folder / "model.json").read_bytes())
    del description["input_sha256"], description["manifest_sha256"]
    for trial in description["fitted_on"]:
        del trial["sha256"], trial["moved_s"]
    return description, (folder / "arrays.safetensors").read_bytes(), (folder / "scaled.osim").read_bytes()


@pytest.mark.slow
def test_a_validation_trial_of_its_own_touches_nothing_that_is_saved(quick, tmp_path):
    walk = read(quick.with_name("walk3.c3d"))
    markers = replace(walk.markers, data=walk.markers.data + np.array([0.05, 0, 0]))
    c3d.write(tmp_path / "other.c3d", markers, None, None)
    edits = {"walk3.c3d": "other.c3d"}
    for garment in ("shank", "thigh"):
        emg = table(quick.with_name(f"walk3_{garment}.poly5"))
        poly5.write(tmp_path / f"other_{garment}.poly5", replace(emg, data=5 * np.roll(emg.data, 8, axis=1)))
        edits[f"walk3_{garment}"] = f"other_{garment}"
    assert saved(edited(quick, tmp_path / "s.toml", edits), tmp_path / "changed") == saved(quick, tmp_path / "same")


@pytest.mark.slow
def test_the_validation_half_of_a_file_touches_nothing_that_is_saved(data, tmp_path):
    study, found = data / "rajagopal/run.toml", []
    markers, forces = (
        read(study.with_name("motion_capture_run.trc")).markers,
        pd.read_csv(study.with_name("grf_run.mot"), sep=r"\s+", skiprows=5),
    )
    emg = pd.read_csv(study.with_name("emg_run_raw.csv"), index_col="time")
    edits = {"motion_capture_run": "markers", "grf_run": "forces", "emg_run_raw": "emg"}
    for change in (0, 1):
        moved_m = (
            change * 0.03 * (markers.time_s > 2.925)[:, None, None] * np.sin(np.arange(len(markers.channels)))[:, None]
        )
        write_trc(tmp_path / "markers.trc", replace(markers, data=markers.data + moved_m))
        forces.loc[forces["time"] > 2.925, forces.columns.str.contains("force_v")] *= 1 + 0.2 * change
        (tmp_path / "forces.mot").write_text("forces\nendheader\n" + forces.to_csv(sep="\t", index=False))
        emg.mul(1 + change * 6 * (emg.index >= 2.92), axis=0).to_csv(tmp_path / "emg.csv")
        copy = edited(study, tmp_path / "s.toml", edits, "[methods.hill]\niterations = 5")
        found.append(saved(copy, tmp_path / f"model{change}"))
    assert found[0] == found[1]
