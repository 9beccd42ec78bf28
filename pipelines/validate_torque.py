"""Validate EMG-driven torque against inverse dynamics. Copy this script and edit it.

    python validate_torque.py STUDY.toml [--envelopes METHOD] [--seed N] [--csv FILE]

The model is calibrated on the study's `calibrate` trials and scored on its `validate` trials, frame by frame.
Simonetti et al. (2022), section 2.6, score cycle averages instead, which is more forgiving.
"""

import argparse
import sys

import pandas as pd

import nmsgarment


def validate(study_file: str, envelopes: str | None, seed: int) -> pd.DataFrame:
    study = nmsgarment.Study.from_file(study_file)
    trials = [trial for trial in study.trials if trial.use == "validate"]
    if not trials:
        raise nmsgarment.InputError("no trial is held out", 'Give at least one use = "validate".', study_file)
    model = study.fit(envelopes=envelopes, torque="hill", seed=seed, progress=True)
    results = [model.predict(trial) for trial in trials]
    for result in results:
        for note in result.notes:
            print(f"{result.name}: {note}")
    return pd.concat([result.score() for result in results], ignore_index=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Validate EMG-driven torque against inverse dynamics.")
    parser.add_argument("study")
    parser.add_argument("--envelopes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--csv", help="also write the scores to this file")
    arguments = parser.parse_args()
    try:
        scores = validate(arguments.study, arguments.envelopes, arguments.seed)
    except nmsgarment.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    print(scores[["trial", "joint", "stance_r2", "r2", "rmse_nm", "nrmse"]].round(3).to_string(index=False))
    if arguments.csv:
        scores.to_csv(arguments.csv, index=False)
