"""The page on a group of subjects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nmsgarment.evaluation.verdict import FAIR_R2
from nmsgarment.plotting.drawing import ESTIMATE, REFERENCE, band, caption, grid, legend
from nmsgarment.report.html import fill
from nmsgarment.skeleton.coordinates import Coordinate

_MEASURES = {"stance_r2": "R², stance", "stance_rmse_nm": "RMSE, stance (N·m)", "stance_nrmse": "NRMSE, stance"}
_MEASURES |= {"r2": "R², all frames", "band_coverage": "Share in the 90% band"}
_MEASURES |= {"mean_curve_stance_r2": "R², stance, of the mean curve (no EMG)"}
_MEASURES |= {"angle_regression_stance_r2": "R², stance, from joint angles (no EMG)"}
_HEADS = {"joint": "Joint", "measure": "Measure", "subjects": "Subjects", "mean": "Mean", "sd": "SD"}
_HEADS |= {"ci_low": "95% CI from", "ci_high": "to", "median": "Median", "lowest": "Lowest", "highest": "Highest"}


def headlines(summary: pd.DataFrame) -> list[str]:
    """Sum up each joint's held-out R² across the subjects in a sentence."""
    lines = []
    for row in summary[summary["measure"] == "stance_r2"].itertuples():
        noun = "subject" if row.subjects == 1 else "subjects"
        lines.append(
            f"{row.joint.capitalize()}: the held-out R² of {row.subjects} {noun} has a median "
            f"of {row.median:.2f}, from {row.lowest:.2f} to {row.highest:.2f}."
        )
    return lines or ["Not validated: no subject has a held-out trial with an estimate and a reference."]


def render(
    records: Mapping[str, Any],
    by_subject: pd.DataFrame,
    summary: pd.DataFrame,
    failures: pd.DataFrame,
    settings: str,
    grade: str,
) -> str:
    """Return the HTML of a cohort's report.

    `records` are what each subject's run has kept, by name. `by_subject` has a row per subject and joint, and `summary`
    one per joint and measure.
    """
    shown = summary[summary["measure"].isin(_MEASURES)]
    rows = {name: by_subject[by_subject["subject"] == name].set_index("joint").to_dict("index") for name in records}
    return fill(
        "cohort.html",
        {"cycles": _cycles([record["cycles"] for record in records.values()])},
        title="Cohort",
        grade=grade,
        headlines=headlines(summary),
        is_synthetic=any(record["synthetic"] for record in records.values()),
        summary=shown.assign(measure=shown["measure"].map(_MEASURES)).rename(columns=_HEADS),
        subjects=rows,
        joints=list(dict.fromkeys(by_subject["joint"])),
        fair=FAIR_R2,
        failures=failures.to_numpy(),
        settings=settings,
    )


def _cycles(by_subject: list[dict[str, list[list[float]]]]) -> Figure | None:
    """Draw the mean ± SD across subjects of each joint's torque over the gait cycle.

    Each subject has, by joint, its mean reference and its mean estimate.
    """
    labels = list(dict.fromkeys(label for cycles in by_subject for label in cycles))
    if not labels:
        return None
    figure, panels = grid(len(labels), 2, 3.0)
    for axes, label in zip(panels, labels, strict=True):
        joint = Coordinate.labelled(label)
        means = [np.array(cycles[label]) for cycles in by_subject if label in cycles]
        band(axes, [curves[0] for curves in means], REFERENCE, "Inverse dynamics")
        band(axes, [curves[1] for curves in means], ESTIMATE, "Estimate from EMG")
        caption(axes, f"{joint.words.capitalize()}, n = {len(means)}", "Gait cycle (%)", f"N·m/kg, {joint.opposite} +")
    return figure if legend(figure, panels) else None
