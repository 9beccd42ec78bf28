"""The comparison of Wei et al., sections III-F to V-A. Copy this script and edit it.

    python wei_synergies.py SUBJECT1.mat SUBJECT2.mat ... --target CHANNEL --out DIR [--preset default]

Each file is one subject, with EMG and a joint angle. The paper's 1000 epochs take minutes for each model and each
10 s of recording; the preset `default` takes seconds. This needs the extra [papers].
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
from scipy.stats import tukey_hsd
from statsmodels.stats.anova import AnovaRM

import nmsgarment

PROPOSED = ["3dcnn-bm", "graphsage-bm", "cae-bm", "mcnn-bm"]
BASELINES = ["cnn-bilstm", "bilstm", "cnn", "lstm"]


def main(files: list[Path], target: str, out: Path, preset: str, models: list[str], steps: int | None) -> None:
    settings = {"preset": preset} | ({"epochs": 1, "fewest_steps": steps} if steps else {})
    tables, views = [], []
    for number, path in enumerate(files, 1):
        study, subject = nmsgarment.AngleStudy.from_file(path, target), f"{number}-{path.stem}"
        for model in models:
            result = study.run(out / subject / model, model=model, settings=settings, tsne=model in PROPOSED)
            tables.append(result.scores.assign(subject=subject))
            views += [{"model": model, **result.feature_quality}] if result.feature_quality else []
    scores = pd.concat(tables).drop_duplicates(["subject", "model"])
    scores.to_csv(out / "scores.csv", index=False)
    print("The mean over the subjects. What the paper calls R² is explained_variance.")
    means = scores.groupby("model")[["nrmse", "explained_variance", "r2", "training_s"]].mean()
    print(means.sort_values("nrmse").round(3))
    if views:
        print(f"\nThe t-SNE views\n{pd.DataFrame(views).groupby('model').mean().round(3).to_string()}")
    if len(files) > 1:
        anova = AnovaRM(scores, "nrmse", "subject", ["model"]).fit().anova_table
        print(f"\nRepeated-measures ANOVA of NRMSE: p = {anova['Pr > F'].iloc[0]:.3g}")
        by_model = scores.pivot_table("nrmse", "subject", "model", sort=False)
        tukey = pd.Series(tukey_hsd(*by_model.to_numpy().T).pvalue[0], by_model.columns)
        print(f"Tukey's HSD against {models[0]}\n{tukey[1:].round(4).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The comparison of Wei et al.")
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--target", required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--preset", default="wei")
    parser.add_argument("--models", nargs="+", default=PROPOSED + BASELINES)
    parser.add_argument("--steps", type=int, help="in place of the preset's epochs")
    try:
        main(**vars(parser.parse_args()))
    except nmsgarment.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
