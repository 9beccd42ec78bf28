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
        if of in self.sites:
            rows = self.sites[self.sites["method"] != "pairs"]
        else:
            rows = self.envelopes[self.envelopes["held_out"].astype(bool)]

        def tested(part: pd.DataFrame) -> pd.DataFrame:
            return kruskal_dunn({str(name): group[of].to_numpy(float) for name, group in part.groupby(by, sort=False)})

        if within is None:
            return tested(rows)
        tables = [tested(part).assign(**{within: value}) for value, part in rows.groupby(within, sort=False)]
        return pd.concat([table for table in tables if len(table)] or [tested(rows[:0])], ignore_index=True)


@dataclass(frozen=True)
class Run:
    """One combination of methods in a comparison, with its model and its results."""

    envelopes: str
    torque: str | None
    model: FittedModel
    results: list[Result]
    staged: list[Result]  # with the envelopes as their method gave them, whatever the torque method makes of them

    @property
    def name(self) -> str:
        """Return the run's name, which is also that of its folder."""
        return run_name(self.envelopes, self.torque)

    @property
    def envelope_model(self) -> EnvelopeModel:
        """Return the envelope model as it was before any tuning by the torque method."""
        assert self.model.envelopes is not None
        return self.model.envelopes.staged


def run_name(envelopes: str, torque: str | None) -> str:
    """Name a combination of methods, such as pairs+hill."""
    return "+".join(filter(None, (envelopes, torque)))


def tabulate(runs: Sequence[Run], reference: Run | None, session: Session, failures: list[list[str]]) -> Comparison:
    """Make the tables of a comparison.

    Envelopes are scored against those of the `reference`. Each of the `failures` is a run's name and what went wrong.
    """
    distinct = one_per_method(runs)
    torque = [row for run in runs for row in _torque_rows(run)]
    envelopes = [row for run in distinct for row in _envelope_rows(run, reference)] if reference else []
    sites = [row for run in distinct for row in _site_rows(run)]
    synergies = [row for run in distinct for row in _synergy_rows(run, session)]
    notes = [[run.name, result.name, note] for run in runs for result in run.results for note in result.notes]
    return Comparison(
        torque=pd.DataFrame(torque, columns=["envelopes", "torque", *SCORE_COLUMNS, "cycle_r_squared", "cycle_nrmse"]),
        envelopes=pd.DataFrame(envelopes, columns=_ENVELOPE_COLUMNS),
        sites=pd.DataFrame(sites, columns=_SITE_COLUMNS),
        synergies=pd.DataFrame(synergies, columns=["method", "percent", "plantar_flexion", "dorsiflexion"]),
        failures=pd.DataFrame(failures, columns=["method", "cause"]),
        notes=pd.DataFrame(notes, columns=["method", "trial", "note"]),
    )


def one_per_method(runs: Sequence[Run]) -> list[Run]:
    """Return the first run of each envelope method."""
    firsts: dict[str, Run] = {}
    for run in runs:
        firsts.setdefault(run.envelopes, run)
    return list(firsts.values())


def _torque_rows(run: Run) -> list[list[object]]:
    """Return each trial's scores for each joint, with those of its mean gait cycle."""
    rows = []
    for result in run.results:
        columns = result.torque.channels if result.torque else ()
        for row, column in zip(result.score().to_numpy(), columns, strict=False):
            assert result.torque is not None and result.reference is not None
            averaged = cycle_score(result.torque, result.reference, column, result.foot_strikes_s)
            rows.append([run.envelopes, run.torque, *row, averaged.r_squared, averaged.nrmse])
    return rows


def _envelope_rows(run: Run, reference: Run) -> list[list[object]]:
    """Score a run's envelopes against the reference's, for each trial and each muscle that both have.

    Muscles that a garment's method borrows from the bipolar channels are left out.
    """
    rows: list[list[object]] = []
    if run.envelopes == reference.envelopes:
        return rows
    others = {result.name: result for result in reference.staged}
    for result in run.staged:
        other = others.get(result.name)
        if other is None:
            continue
        assert result.envelopes is not None and other.envelopes is not None
        borrowed = run.envelope_model.sources.bipolar if run.envelope_model.garments else []
        for muscle in other.envelopes.channels:
            if muscle not in result.envelopes.channels or muscle in borrowed:
                continue
            averaged = cycle_score(result.envelopes, other.envelopes, muscle, result.foot_strikes_s)
            by_frame = score(result.envelopes.resample_like(other.envelopes)[muscle], other.envelopes[muscle])
            scores = [averaged.r_squared, averaged.rmse, strength(averaged.r_squared), by_frame.r_squared]
            rows.append([run.envelopes, result.name, result.held_out, muscle, *scores])
    return rows


def _site_rows(run: Run) -> list[list[object]]:
    """Return where a run found each muscle, counted from 1, and how far that is from the muscle's pair."""
    rows = []
    for name, extractor in run.envelope_model.garments.items():
        chosen = Pairs(extractor.emg_settings, extractor.garment).sites()
        for muscle, site in extractor.sites().items():
            apart = extractor.layout.apart(site.centre, chosen[muscle].centre) if muscle in chosen else np.nan
            confidence = np.nan if site.confidence is None else site.confidence
            rows.append([run.envelopes, name, muscle, *(site.centre + 1), np.linalg.norm(apart), confidence])
    return rows


def _synergy_rows(run: Run, session: Session) -> list[list[object]]:
    """Return the shank's two synergies over the gait cycle, from NNMF's first stage or from the EDN's bridge."""
    for name, extractor in run.envelope_model.garments.items():
        if isinstance(extractor, Edn) and extractor.layout.segment == "shank":
            profiles = _bridge_profiles(run, session, name, extractor)
        else:
            profiles = extractor.state.get("synergies")
        if profiles is not None:
            return [[run.envelopes, *values] for values in zip(PERCENT, *profiles, strict=True)]
    return []


def _bridge_profiles(run: Run, session: Session, garment: str, network: Edn) -> np.ndarray | None:
    """Average the two places of an EDN's bridge over the calibration's gait cycles, as (2, percent).

    Return None if there is no whole cycle, or if the bridge does not have two places.
    """
    entries = {entry.name: entry for entry in session.config.trial}
    cycles = []
    for result in run.results:
        entry = entries[result.name]
        if entry.use == "calibrate":
            bridge = network.bridge(session.envelopes(run.envelope_model, entry).images[garment])
            cycles += list(time_normalise(bridge.crop(*entry.window), result.foot_strikes_s))
    whole = [cycle for cycle in cycles if np.isfinite(cycle).all() and cycle.shape[1] == 2]
    return plantar_flexion_first(np.mean(whole, axis=0).T) if whole else None
