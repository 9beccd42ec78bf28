"""Other labs' recordings: scores beside a baseline, our inverse dynamics against theirs, and every warning."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import DATA

from nmsgarment import Result, Study, TimeSeries
from nmsgarment.evaluation.metrics import score
from nmsgarment.io import read
from nmsgarment.report.content import grouped_notes
from nmsgarment.signals.gaps import runs
from nmsgarment.skeleton.imported import differences

STUDIES = ["schreiber/*/study.toml", "schreiber/*/speeds.toml", "twente/walk.toml", "twente/mixed.toml"]
STUDIES += ["perth/walk.toml", "perth/mixed.toml", "vermont/study.toml", "stanford-walk/study.toml"]


def stances(result: Result) -> list[slice]:
    """Without those that the window or a fault cut short, which the baseline could not be laid over."""
    found = runs(result._content.stance, shortest=5) if result._content.stance is not None else []
    return [run for run in found if run.stop - run.start > 0.85 * np.median([own.stop - own.start for own in found])]


def stretched(torque_nm: np.ndarray, frames: int) -> np.ndarray:
    old, new = (np.linspace(0, 1, count) for count in (len(torque_nm), frames))
    return np.column_stack([np.interp(new, old, joint) for joint in torque_nm.T])


def held_out(results: list[Result]) -> list[list[float]]:
    """For each held-out trial: R² over stance of the model, then of the calibration's mean curve, with no EMG."""
    references = {result: result.reference for result in results if result.reference}
    fitted = [own.data[run] for r, own in references.items() if not r._content.held_out for run in stances(r)]
    mean_nm, rows = np.mean([stretched(own, 101) for own in fitted], axis=0), []
    for result, reference in references.items():
        if result._content.held_out and result.torque:
            truth_nm, model_nm = (
                np.vstack([own.at(reference.time_s[run]) for run in stances(result)])
                for own in (reference, result.torque)
            )
            guess_nm = np.vstack([stretched(mean_nm, run.stop - run.start) for run in stances(result)])
            rows.append(
                [score(own[:, joint], truth_nm[:, joint]).r2 for own in (model_nm, guess_nm) for joint in (0, 1)]
            )
    return rows


def against_twente() -> None:
    """Over each whole minute."""
    print("\n| Trial | Ankle, RMS (N·m) | Of the peak | Knee, RMS (N·m) | Of the peak |\n" + "|---" * 5 + "|")
    for name in ("walk36", "walk45", "run81"):
        trial = {"name": name, "use": "validate", "motion": f"{name}/ik.sto", "forces": f"{name}/XLD.mot"}
        session = Study.from_file(DATA / "twente/walk.toml", settings={"trial": [trial]})._session
        (found,) = session.mechanics(session.skeleton, session.config.trial)
        ours: TimeSeries = found.reference.torque  # type: ignore[union-attr]
        theirs = read(DATA / "twente" / name / "id.sto").analogs[0].select(ours.channels)
        apart = differences(ours, theirs, found.motion.cutoff_hz).values()
        print(f"| {name} | {' | '.join(f'{rms_nm:.1f} | {share:.1%}' for rms_nm, share in apart)} |")


if __name__ == "__main__":
    notes = []
    print("| Study | Held-out trials | Ankle | Knee | Ankle, mean curve | Knee, mean curve |\n" + "|---" * 6 + "|")
    for pattern in STUDIES:
        scores = []
        for path in sorted(DATA.glob(pattern)):
            with tempfile.TemporaryDirectory() as folder:
                results = Study.from_file(path).run(Path(folder))
            scores += held_out(results)
            notes += [f"{path.relative_to(DATA)}: {note}" for note in grouped_notes([r._content for r in results])]
        medians = " | ".join(f"{value:.2f}" for value in pd.DataFrame(scores).median())
        print(f"| {pattern} | {len(scores)} | {medians} |", flush=True)
    against_twente()
    print("", *notes, sep="\n")
