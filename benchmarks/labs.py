"""Other labs' recordings: our inverse dynamics against theirs, and every warning."""

import logging
import tempfile
from pathlib import Path

from accuracy import DATA, files

from nmsgarment import Study, TimeSeries
from nmsgarment.evaluation.notes import grouped_notes
from nmsgarment.io import read
from nmsgarment.skeleton.imported import differences

logging.getLogger("nmsgarment").setLevel(logging.ERROR)  # the tables are the output


def against_twente() -> None:
    """Over each whole minute."""
    joints = ["Ankle", "Knee", "Hip flexion", "Adduction", "Rotation"]
    print(f"\n| Trial | {' | '.join(f'{joint}, RMS (N·m) | Of the peak' for joint in joints)} |\n" + "|---" * 11 + "|")
    for name in ("walk36", "walk45", "run81"):
        trial = {"name": name, "use": "validate", "motion": f"{name}/ik.sto", "forces": f"{name}/XLD.mot"}
        session = Study.from_file(DATA / "twente/walk.toml", settings={"trial": [trial]})._session
        found = session.mechanics(session.skeleton, session.config.trial[0])
        ours: TimeSeries = found.reference.torque  # type: ignore[union-attr]
        theirs = read(DATA / "twente" / name / "id.sto").analogs[0].select(ours.channels)
        apart = differences(ours, theirs, found.motion.cutoff_hz).values()
        print(f"| {name} | {' | '.join(f'{rms_nm:.1f} | {share:.1%}' for rms_nm, share in apart)} |")


if __name__ == "__main__":
    against_twente()
    for _, path in files():
        with tempfile.TemporaryDirectory() as folder:
            results = Study.from_file(path).run(Path(folder))
        for note in grouped_notes(results):
            print(f"{path.relative_to(DATA)}: {note}", flush=True)
