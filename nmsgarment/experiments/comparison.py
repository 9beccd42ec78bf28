"""Several methods on one study, with the analyses of Simonetti et al. (2022) and Rispens (2024)."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from nmsgarment.envelopes.networks import Edn
from nmsgarment.envelopes.nnmf import plantar_flexion_first
from nmsgarment.envelopes.pairs import Pairs
from nmsgarment.evaluation.metrics import cycle_score, score
from nmsgarment.evaluation.result import SCORE_COLUMNS, Result
from nmsgarment.evaluation.statistics import kruskal_dunn, strength
from nmsgarment.io.spreadsheet import write_csv
from nmsgarment.runtime.files import staged
from nmsgarment.signals.cycles import PERCENT, time_normalise
from nmsgarment.study.session import Session
from nmsgarment.study.stages.envelopes import EnvelopeModel
from nmsgarment.study.stages.fitted import FittedModel

_ENVELOPE_COLUMNS = ["method", "trial", "held_out", "muscle", "cycle_r_squared", "cycle_rmse", "strength", "r_squared"]
_SITE_COLUMNS = ["method", "garment", "muscle", "column", "row", "distance_to_pair", "confidence"]


@dataclass(frozen=True)
class Comparison:
    """The tables that `Study.compare` writes. docs/commands.md describes their columns.

    Attributes
    ----------
    torque : pandas.DataFrame
        Every combination's rows of metrics.csv.
    envelopes : pandas.DataFrame
        How well each method's envelopes agree with the reference method's.
    sites : pandas.DataFrame
        Each muscle's column and row, and its distance to the pair in electrodes.
    synergies : pandas.DataFrame
        Plantar flexion and dorsiflexion over the gait cycle.
    failures, notes : pandas.DataFrame
        What failed, and every warning.

    Examples
    --------
    >>> comparison.torque.groupby("envelopes")["stance_r2"].median()  # doctest: +SKIP
    """

    torque: pd.DataFrame
    envelopes: pd.DataFrame
    sites: pd.DataFrame
    synergies: pd.DataFrame
    failures: pd.DataFrame
    notes: pd.DataFrame

    @classmethod
    def pool(cls, by_subject: "dict[str, Comparison]") -> "Comparison":
        """Join several subjects' comparisons.

        Parameters
        ----------
        by_subject : dict of str to Comparison
            At least one, by the subject's name.

        Returns
        -------
        Comparison
            Its tables have a column `subject`.

        Examples
        --------
        >>> group = nmsgarment.Comparison.pool({"s01": first, "s02": second})  # doctest: +SKIP
        """

        def joined(table: str) -> pd.DataFrame:
            parts = [getattr(comparison, table).assign(subject=subject) for subject, comparison in by_subject.items()]
            return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)

        return cls(*map(joined, cls.__dataclass_fields__))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write each table and the `tests` as a CSV file. `torque` is metrics.csv.

        Parameters
        ----------
        folder : str or path
            It is made if need be.

        Raises
        ------
        InputError
            If the folder cannot be written.

        Examples
        --------
        >>> comparison.save("tables")  # doctest: +SKIP
        """
        with staged(Path(folder)) as staging:
            for name, table in (vars(self) | {"tests": self.tests()}).items():
                write_csv(staging / f"{'metrics' if name == 'torque' else name}.csv", table)

    def tests(self, by: str = "method", within: str | None = None, of: str = "cycle_r_squared") -> pd.DataFrame:
        """Test whether groups differ, by Kruskal-Wallis and Dunn-Šidák.

        Parameters
        ----------
        by : str, default "method"
            The column that names the groups, such as "muscle" or "subject".
        within : str, optional
            A column for each of whose values the test is made apart.
        of : str, default "cycle_r_squared"
            A column of the held-out rows of `envelopes`, or "distance_to_pair".

        Returns
        -------
        pandas.DataFrame
            A row for each `first` and `second` group, with `kruskal_wallis_p` and `dunn_sidak_p`.

        Examples
        --------
        >>> comparison.tests(by="method", within="muscle")  # doctest: +SKIP
        """
        rows = self.sites if of in self.sites else self.envelopes[self.envelopes["held_out"].astype(bool)]
        rows = rows[rows["method"] != "pairs"] if of in self.sites else rows

        def tested(part: pd.DataFrame) -> pd.DataFrame:
            return kruskal_dunn({str(name): group[of].to_numpy(float) for name, group in part.groupby(by, sort=False)})

        if within is None:
            return tested(rows)
        tables = [tested(part).assign(**{within: value}) for value, part in rows.groupby(within, sort=False)]
        return pd.concat([table for table in tables if len(table)] or [tested(rows[:0])], ignore_index=True)


@dataclass(frozen=True)
class Run:
    envelopes: str
    torque: str | None
    model: FittedModel
    results: list[Result]
    staged: list[Result]  # with the envelopes as their method gave them, whatever the torque method makes of them

    @property
    def name(self) -> str:
        return run_name(self.envelopes, self.torque)

    @property
    def envelope_model(self) -> EnvelopeModel:
        assert self.model.envelopes is not None
        return self.model.envelopes.staged


def run_name(envelopes: str, torque: str | None) -> str:
    return "+".join(filter(None, (envelopes, torque)))


def tabulate(runs: Sequence[Run], reference: Run | None, session: Session, failures: list[list[str]]) -> Comparison:
    distinct = one_per_method(runs)
    return Comparison(
        pd.DataFrame(
            [row for run in runs for row in _torque_rows(run)],
            columns=["envelopes", "torque", *SCORE_COLUMNS, "cycle_r_squared", "cycle_nrmse"],
        ),
        pd.DataFrame(
            [row for run in distinct if reference for row in _envelope_rows(run, reference)], columns=_ENVELOPE_COLUMNS
        ),
        pd.DataFrame([row for run in distinct for row in _site_rows(run)], columns=_SITE_COLUMNS),
        pd.DataFrame(
            [row for run in distinct for row in _synergy_rows(run, session)],
            columns=["method", "percent", "plantar_flexion", "dorsiflexion"],
        ),
        pd.DataFrame(failures, columns=["method", "cause"]),
        pd.DataFrame(
            [[run.name, result.name, note] for run in runs for result in run.results for note in result.notes],
            columns=["method", "trial", "note"],
        ),
    )


def one_per_method(runs: Sequence[Run]) -> list[Run]:
    firsts: dict[str, Run] = {}
    for run in runs:
        firsts.setdefault(run.envelopes, run)
    return list(firsts.values())


def _torque_rows(run: Run) -> list[list[object]]:
    rows = []
    for result in run.results:
        for row, column in zip(
            result.score().to_numpy(), result.torque.channels if result.torque else (), strict=False
        ):
            assert result.torque is not None and result.reference is not None
            averaged = cycle_score(result.torque, result.reference, column, result.foot_strikes_s)
            rows.append([run.envelopes, run.torque, *row, averaged.r_squared, averaged.nrmse])
    return rows


def _envelope_rows(run: Run, reference: Run) -> list[list[object]]:
    rows: list[list[object]] = []
    others = {result.name: result for result in reference.staged if run.envelopes != reference.envelopes}
    for result in run.staged:
        if (other := others.get(result.name)) is None:
            continue
        assert result.envelopes is not None and other.envelopes is not None
        borrowed = run.envelope_model.sources.bipolar if run.envelope_model.garments else []
        for muscle in (m for m in other.envelopes.channels if m in result.envelopes.channels and m not in borrowed):
            averaged = cycle_score(result.envelopes, other.envelopes, muscle, result.foot_strikes_s)
            by_frame = score(result.envelopes.resample_like(other.envelopes)[muscle], other.envelopes[muscle])
            scores = [averaged.r_squared, averaged.rmse, strength(averaged.r_squared), by_frame.r_squared]
            rows.append([run.envelopes, result.name, result.held_out, muscle, *scores])
    return rows


def _site_rows(run: Run) -> list[list[object]]:
    rows = []
    for name, extractor in run.envelope_model.garments.items():
        chosen = Pairs(extractor.emg_settings, extractor.garment).sites()
        for muscle, site in extractor.sites().items():
            apart = extractor.layout.apart(site.centre, chosen[muscle].centre) if muscle in chosen else np.nan
            confidence = np.nan if site.confidence is None else site.confidence
            rows.append([run.envelopes, name, muscle, *(site.centre + 1), np.linalg.norm(apart), confidence])
    return rows


def _synergy_rows(run: Run, session: Session) -> list[list[object]]:
    """On the shank: NNMF's first stage, and the two places of the EDN's bridge over the calibration's cycles."""
    model = run.envelope_model
    for name, extractor in model.garments.items():
        profiles = extractor.state.get("synergies")
        if isinstance(extractor, Edn) and extractor.layout.segment == "shank":
            cycles = []
            entries = {entry.name: entry for entry in session.config.trial}
            for result in run.results:
                if (entry := entries[result.name]).use == "calibrate":
                    bridge = extractor.bridge(session.envelopes(model, entry).images[name])
                    cycles += list(time_normalise(bridge.crop(*entry.window), result.foot_strikes_s))
            if whole := [cycle for cycle in cycles if np.isfinite(cycle).all() and cycle.shape[1] == 2]:
                profiles = plantar_flexion_first(np.mean(whole, axis=0).T)
        if profiles is not None:
            return [[run.envelopes, *values] for values in zip(PERCENT, *profiles, strict=True)]
    return []
