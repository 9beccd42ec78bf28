"""The command `compare`: a run for each combination of methods, and one report on all."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

from nmsgarment.envelopes.methods import GARMENT_METHODS
from nmsgarment.errors import InputError, concerning
from nmsgarment.experiments.comparison import Comparison, Run, one_per_method, run_name, tabulate
from nmsgarment.report import comparison as page
from nmsgarment.report.content import ComparisonContent
from nmsgarment.runtime.files import staged
from nmsgarment.study import run as whole_study
from nmsgarment.study.config.methods import BIPOLAR
from nmsgarment.study.config.schema import StudyFile
from nmsgarment.study.session import Session
from nmsgarment.study.stages import envelopes as envelope_stage
from nmsgarment.study.stages.choice import Choice
from nmsgarment.study.stages.results import shown

_REFERENCES = ("pairs", BIPOLAR, "auto")  # that envelopes are scored against, the best first


def compare(
    session: Session, out: Path, envelopes: Sequence[str], torque: Sequence[str | None], seed: int
) -> Comparison:
    """Run each combination of an envelope and a torque method, and write the tables and the report on all.

    With no `envelopes`, every built-in method that suits the study takes part.
    """
    whole_study.check_files(session, out)
    with concerning(session.recordings.study_path):
        wanted = _combinations(session.config, envelopes, torque, seed)
    runs, errors = [], {}
    for methods in wanted:
        try:
            runs.append(_run(session, out, *methods, seed))
        except InputError as error:
            errors[run_name(*methods)] = error
    if not runs:
        raise next(iter(errors.values()))
    reference = next((run for method in _REFERENCES for run in runs if run.envelopes == method), None)
    failures = [[name, f"{error.cause}. {error.remedy}"] for name, error in errors.items()]
    comparison = tabulate(runs, reference, session, failures)
    _write(out, comparison, runs, reference, session)
    return comparison


def _combinations(
    config: StudyFile, envelopes: Sequence[str], torque: Sequence[str | None], seed: int
) -> list[tuple[str, str | None]]:
    """List the combinations of an envelope and a torque method to run, and check those that were named."""
    paired = all(garment.pairs for garment in config.garment.values())
    suitable = []
    if config.garment:
        suitable += [method for method in GARMENT_METHODS if paired or method != "pairs"]
    if config.bipolar:
        suitable.append(BIPOLAR)
    envelope_methods = dict.fromkeys(envelopes or suitable)
    torque_methods = dict.fromkeys(config.methods.chosen(None, name)[1] for name in torque or [None])
    wanted = list(product(envelope_methods, torque_methods))
    if not wanted:
        raise InputError("it has no EMG to compare methods on", "Add a [garment.NAME] or [bipolar] table.")
    for envelope_method, torque_method in wanted:
        choice = Choice(envelope_method, torque_method, seed=seed)
        choice.check_names()
        if envelopes:  # a method that was not asked for by name may fail later
            envelope_stage.unfitted(config, choice.settled_by(config).envelopes)
    return wanted


def _run(session: Session, out: Path, envelopes: str, torque: str | None, seed: int) -> Run:
    """Run one combination into its own folder, and keep its envelopes from before any tuning too."""
    model, results = whole_study.run(session, Choice(envelopes, torque, seed=seed), out / run_name(envelopes, torque))
    assert model.envelopes is not None
    entries = {entry.name: entry for entry in session.config.trial}
    as_given = []
    for result in results:
        series = session.envelopes(model.envelopes.staged, entries[result.name]).series
        as_given.append(replace(result, series=result.series | {"envelopes": shown(series, entries[result.name])}))
    return Run(envelopes, torque, model, results, as_given)


def _write(out: Path, comparison: Comparison, runs: Sequence[Run], reference: Run | None, session: Session) -> None:
    """Write the comparison's tables and its report."""
    content = ComparisonContent(
        title=session.recordings.study_path.stem,
        trials={run.name: run.results for run in runs},
        envelope_trials={run.envelopes: run.staged for run in one_per_method(runs)},
        reference=reference.envelopes if reference else None,
        garments=session.config.garment,
        sites={run.envelopes: run.model.sites() for run in one_per_method(runs) if run.envelopes != "pairs"},
        tables=vars(comparison) | {"tests": comparison.tests()},
    )
    with staged(out, inputs=session.recordings.paths()) as staging:
        comparison.save(staging)
        (staging / "report.html").write_text(page.render(content), "utf-8")
