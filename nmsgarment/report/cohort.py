"""The page on a group of subjects."""

import base64
from collections.abc import Mapping

from matplotlib.figure import Figure

from nmsgarment.analysis import measures
from nmsgarment.evaluation import spm
from nmsgarment.evaluation.contrasts import MOST_CONTRASTS
from nmsgarment.evaluation.verdict import FAIR_R2
from nmsgarment.report import cohort_text
from nmsgarment.report.content import CohortContent
from nmsgarment.report.html import fill

_SCORES = {"stance_r2": "R², stance", "stance_rmse_nm": "RMSE, stance (N·m)", "stance_nrmse": "NRMSE, stance"}
_SCORES |= {"r2": "R², all frames", "band_coverage": "Share in the 90% band"}
_SCORES |= {"mean_curve_stance_r2": "R², stance, of the mean curve (no EMG)"}
_SCORES |= {"angle_regression_stance_r2": "R², stance, from joint angles (no EMG)"}
_HEADS = {"condition": "Condition", "joint": "Joint", "measure": "Score", "subjects": "Subjects", "mean": "Mean"}
_HEADS |= {"sd": "SD", "ci_low": "95% CI from", "ci_high": "to", "median": "Median"}
_HEADS |= {"lowest": "Lowest", "highest": "Highest"}
_MOST_SVG_BYTES = 1_800_000  # figures with more lines than fit in that are drawn again as pixels
_MOST_OPEN = 6  # with more contrasts, each is folded


def render(content: CohortContent, drawn: Mapping[str, bytes]) -> str:
    """Return the HTML of a cohort's report. `drawn` are its figures as SVG, by name."""
    summary = content.summary_by_condition
    summary = summary[summary["measure"].isin(_SCORES)]
    scores = content.scores.groupby(["subject", "condition", "joint"], sort=False)[["stance_r2", "stance_rmse_nm"]]
    by_subject: dict[str, dict[str, dict]] = {name: {} for name in content.subjects}
    for (name, condition, joint), row in scores.mean().iterrows():
        by_subject[name].setdefault(condition, {})[joint] = row
    agreement = content.agreement[content.agreement["measure"].map(measures.is_main).astype(bool)]
    findings = cohort_text.findings(content)
    return fill(
        "cohort.html",
        _pictures(content, drawn),
        title="Cohort",
        content=content,
        verdicts=cohort_text.verdicts(content),
        findings=findings,
        is_brief=len(findings) > MOST_CONTRASTS,
        is_open=len(findings) <= _MOST_OPEN,
        fewest_for_spm=spm.FEWEST_SUBJECTS,
        agreement=agreement.sort_values("held_out", ascending=False, kind="stable").to_dict("records"),
        summary=summary.assign(measure=summary["measure"].map(_SCORES)).rename(columns=_HEADS),
        subjects=by_subject,
        joints=list(dict.fromkeys(content.scores["joint"])),
        fair=FAIR_R2,
    )


def _pictures(content: CohortContent, drawn: Mapping[str, bytes]) -> Mapping[str, Figure | str]:
    """Return the figures as SVG, or as figures to draw in pixels if the SVG is too large."""
    if sum(map(len, drawn.values())) > _MOST_SVG_BYTES:
        return content.figures
    return {name: f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}" for name, svg in drawn.items()}
