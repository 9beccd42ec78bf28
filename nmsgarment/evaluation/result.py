"""What a model gives for one trial."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nmsgarment.analysis import curves, outcomes, strides
from nmsgarment.analysis.outputs import OUTPUTS, output_named, output_names
from nmsgarment.analysis.trial import AnalysedTrial
from nmsgarment.assessment import coverage
from nmsgarment.errors import InputError, suggest
from nmsgarment.evaluation.metrics import score
from nmsgarment.io.spreadsheet import joined
from nmsgarment.notes import Note, texts, typed
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import runs
from nmsgarment.skeleton.coordinates import Coordinate
from nmsgarment.torque import baselines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nmsgarment.plotting.trial import TorqueCurves

SCORE_COLUMNS = ["trial", "use", "held_out", "joint", "frames", "r2", "r_squared", "rmse_nm", "nrmse"]
SCORE_COLUMNS += ["stance_frames", "stance_r2", "stance_rmse_nm", "stance_nrmse", "band_coverage"]
SCORE_COLUMNS += [f"{name}_{measure}" for name in baselines.NAMES for measure in ("r2", "stance_r2")]
SCORE_COLUMNS += ["outside_share", "flagged", "condition"]
TRACKING = "tracking"  # the use of a trial whose estimate has read the reference
SYNTHETIC = Note("synthetic-data", "These data are synthetic. The scores say nothing about accuracy on people.")


class Result(AnalysedTrial):
    """What a model gives for one trial. Get one from `Model.predict`, `Study.run` or `Study.predict`.

    Series are on the recording's clock, inside the trial's window, and NaN where they are unknown. Each is None
    where the trial or the method lacks it. An output of your own, from `register_output`, is an attribute too.
    Attributes that are not listed here serve the report, and may change.

    Attributes
    ----------
    name : str
        The trial's.
    subject, group, condition : str
        As the study gives them. The subject is named after the study file by default, and the condition after the
        trial.
    side : str
        The leg, "right" or "left".
    held_out : bool
        Whether the model was not fitted on this part of these recordings.
    typed_notes : list of Note
        The warnings and remarks that the report lists. They also go to the logger.
    muscles : tuple of Muscle
        The driven muscles with their calibrated parameters, in the order of the forces' channels.
    torque, reference : TimeSeries or None
        The estimate and inverse dynamics, in N·m, with the OpenSim model's signs.
    inverse_dynamics : TimeSeries or None
        The `reference`, followed by the hip's torques.
    torque_margin : TimeSeries or None
        Half the width of the 90% band, in N·m.
    remainder : TimeSeries or None
        For `fused`, the torque that is not from the muscles, in N·m.
    envelopes : TimeSeries or None
        One channel per EMG signal, at 100 Hz. 1 is its peak in calibration.
    excitations, activations : TimeSeries or None
        Of each driven muscle, from 0 to 1.
    muscle_forces, muscle_force_margins : TimeSeries or None
        In N. A margin is half of a 90% interval.
    passive_forces, fibre_lengths : TimeSeries or None
        In N, and in optimal lengths.
    fibre_lengths_m, fibre_velocities, tendon_strains : TimeSeries or None
        In m, in m/s with lengthening positive, and as a share of the slack length.
    joint_loads, joint_load_margins : TimeSeries or None
        The knee's contact force, which needs force plates or a free leg, and the tendons' forces, in N.
    joint_powers, muscle_powers : TimeSeries or None
        In W.
    co_contraction, joint_stiffness, muscle_stiffness : TimeSeries or None
        By joint from 0 to 1, by joint in N·m/rad, and by muscle in N/m.
    kinematics : TimeSeries or None
        The model's coordinates, in radians and metres.
    lengths, moment_arms : TimeSeries or None
        Of every muscle, in metres. Moment arms are (time, muscle, joint), for the study's
        `coordinates`, and then for the ankle and the knee if it does not name those.
    calibration_distance : TimeSeries or None
        "movement" and "effort". Over 1, a frame is outside the calibration.

    Examples
    --------
    >>> result = model.predict(study.trial("walk3"))
    >>> result.held_out, result.torque.channels
    (True, ('ankle_angle_r_moment', 'knee_angle_r_moment'))
    """

    # Declared for editors and type checkers. `__getattr__` gives these, and every other output.
    kinematics: TimeSeries | None
    lengths: TimeSeries | None
    reference: TimeSeries | None
    envelopes: TimeSeries | None
    torque: TimeSeries | None
    muscle_forces: TimeSeries | None

    def __init__(self, **given: Any) -> None:
        """Take the fields of an `AnalysedTrial`. A series may come by its own name, as from `dataclasses.replace`."""
        series = given.pop("series", {}) | {name: given.pop(name) for name in OUTPUTS if name in given}
        if "notes" in given:
            given["typed_notes"] = typed(given.pop("notes"))
        super().__init__(series={name: found for name, found in series.items() if found is not None}, **given)

    def __getattr__(self, name: str) -> Any:
        """Return an output: the series that a stage gave, or what its entry in the table works out."""
        if name.startswith("_") or (name not in OUTPUTS and name not in output_names()):
            raise AttributeError(f"'Result' object has no attribute {name!r}", name=name, obj=self)
        compute = output_named(name).compute
        return compute(self) if compute else self.series.get(name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *output_names()})

    @property
    def notes(self) -> list[str]:
        """The wording of the `typed_notes`."""
        return texts(self.typed_notes)

    @property
    def flagged(self) -> bool:
        """Whether at least a quarter of the frames are outside the calibration."""
        return self.calibration_distance is not None and coverage.is_flagged(self.calibration_distance)

    def score(self, torque: TimeSeries | None = None) -> pd.DataFrame:
        """Score the torque against inverse dynamics, beside two baselines that use no EMG.

        Parameters
        ----------
        torque : TimeSeries, optional
            Your own estimate, in place of the model's. It is in N·m on the recording's clock, at any rate, and has
            some of the channels of `reference`. It has no band.

        Returns
        -------
        pandas.DataFrame
            The trial's rows of metrics.csv, one per joint, over all frames with valid inverse dynamics and over
            those in stance. Errors are in N·m. It is empty without an estimate or a reference.

        Raises
        ------
        InputError
            If `torque` has a channel that the reference lacks, or shares no time with it.

        Examples
        --------
        >>> result.score()["joint"].tolist()
        ['ankle', 'knee']
        """
        rows = []
        scored = self.torque if torque is None else torque
        if scored is not None and self.reference is not None:
            estimate = scored.resample_like(self.reference)
            if torque is not None:
                _check_comparable(estimate, self.reference)
            outside = coverage.share_outside(self.calibration_distance) if self.calibration_distance else np.nan
            for column in estimate.channels:
                estimate_nm = estimate[column]
                reference_nm = self.reference[column]
                whole = score(estimate_nm, reference_nm)
                stance = score(estimate_nm[self.stance], reference_nm[self.stance])
                row = [self.name, self.use, self.held_out, Coordinate.named(column).label]
                row += [whole.frames, whole.r2, whole.r_squared, whole.rmse, whole.nrmse]
                row += [stance.frames, stance.r2, stance.rmse, stance.nrmse]
                row.append(self._coverage(column, estimate_nm - reference_nm) if torque is None else np.nan)
                row += self._baselines(column, np.where(np.isfinite(estimate_nm), reference_nm, np.nan))
                rows.append([*row, outside, self.flagged, self.condition])
        return pd.DataFrame(rows, columns=SCORE_COLUMNS)

    def strides(self) -> pd.DataFrame:
        """Sum up each stride, from one foot strike to the next.

        Returns
        -------
        pandas.DataFrame
            The table of strides.csv: each stride's start and duration in seconds, and each joint's highest and lowest
            torque in N·m, its impulses in N·m·s and its work in J. It is empty without an estimate or a whole stride.

        Examples
        --------
        >>> type(result.strides()).__name__
        'DataFrame'
        """
        if not (self.torque and self.kinematics):
            return pd.DataFrame()
        events_s = self.foot_strikes_s, self.toe_offs_s
        rows = strides.table(self.torque, self.kinematics, *events_s, self.calibration_distance)
        return rows.assign(condition=self.condition) if len(rows) else rows

    def outcomes(self) -> pd.DataFrame:
        """Measure each stride, by inverse dynamics and by the estimate: peaks, impulses, work, forces and times.

        Returns
        -------
        pandas.DataFrame
            The trial's rows of outcomes.csv, one per stride, `measure` and `source`. A peak is positive in the
            direction that it is named after. A trial with no foot strikes is measured as a whole, as stride 0.

        Examples
        --------
        >>> rows = result.outcomes()
        >>> rows[rows["measure"] == "peak_plantar_flexion_nm_kg"]["source"].tolist()[:2]
        ['inverse_dynamics', 'estimate']
        """
        return outcomes.table(self)

    def curves(self) -> pd.DataFrame:
        """Resample each stride at every percent of the gait cycle: angles, torques, powers, muscle forces and loads.

        Returns
        -------
        pandas.DataFrame
            The trial's rows of curves.csv, for all of its strides. A percent at which a signal is unknown has no row.

        Examples
        --------
        >>> result.curves().columns.tolist()[5:9]
        ['measure', 'source', 'percent', 'value']
        """
        return curves.table(self)

    def plot(self, what: str | None = None) -> "Figure":
        """Draw the trial over time.

        Parameters
        ----------
        what : {"torque", "envelopes", "excitations", "activations", "muscle_forces", "kinematics", ...}, optional
            By default the torque with its band and inverse dynamics, or the envelopes if there is neither. It may also
            be any other series of channels, such as "joint_loads" or "fibre_lengths_m", or an output of your own.

        Returns
        -------
        matplotlib.figure.Figure
            One panel per joint or channel. It is made with pyplot, so `plt.show()` shows it, a notebook displays
            it, and `plt.close(figure)` frees it.

        Raises
        ------
        InputError
            If the result has no such series.

        Examples
        --------
        >>> result.plot().savefig("walk3.png")
        >>> len(result.plot("envelopes").axes)
        10
        """
        from nmsgarment.plotting import trial  # matplotlib is slow to import

        plottable = [name for name in output_names() if output_named(name).axis is not None]
        held = [name for name in plottable if getattr(self, name)]
        if self.torque or self.reference:
            held.insert(0, "torque")
        what = what or held[0]
        if what not in held:
            raise InputError(f"trial '{self.name}' has no {what} to plot", f"Choose from: {', '.join(held)}.")
        if what == "torque":
            return trial.torque_figure(self.name, torque_curves(self))
        output = output_named(what)
        margin = getattr(self, output.margin) if output.margin else None
        return trial.channel_figure(self.name, getattr(self, what), output.axis or "", margin)

    def _baselines(self, column: str, reference_nm: np.ndarray) -> list[float]:
        """Return each baseline's R² over all frames and over stance, or NaN if the model has no baselines."""
        found = []
        for name in baselines.NAMES:
            for frames in (slice(None), self.stance):
                if self.baselines and column in self.baselines[name].channels:
                    found.append(score(self.baselines[name][column][frames], reference_nm[frames]).r2)
                else:
                    found.append(np.nan)
        return found

    def _coverage(self, column: str, errors_nm: np.ndarray) -> float:
        """Return the share of the known errors that are inside the band, or NaN if there is none."""
        if self.torque_margin is None or self.reference is None:
            return np.nan
        excess_nm = np.abs(errors_nm) - self.torque_margin.resample_like(self.reference)[column]
        return float(np.mean(excess_nm[np.isfinite(excess_nm)] <= 0)) if np.isfinite(excess_nm).any() else np.nan

    def __repr__(self) -> str:
        return f"Result({self.name!r})"


def _check_comparable(estimate: TimeSeries, reference: TimeSeries) -> None:
    """Refuse a user's estimate, on the reference's clock, that cannot be scored against it."""
    for column in estimate.channels:
        if column not in reference.channels:
            raise InputError(f"the reference has no '{column}'", suggest(column, reference.channels))
    if not np.isfinite(estimate.data).any():
        cause = f"`torque` is known at no time from {reference.start_s:g} to {reference.end_s:g} s"
        raise InputError(cause, "Give it on the recording's clock, as `reference` is.")


def torque_curves(result: Result) -> "TorqueCurves":
    """Gather what a figure of this trial's torque shows."""
    from nmsgarment.plotting.trial import TorqueCurves

    distance = result.calibration_distance
    outside_s = []
    if distance:
        outside_s = [distance.time_s[run][[0, -1]] for run in runs(coverage.outside(distance))]
    if result.use == TRACKING:
        label = "Tracking"
    elif result.remainder:
        label = "Fused estimate"
    else:
        label = "Estimate from EMG"
    return TorqueCurves(
        reference=result.reference,
        imported_reference=result.imported_reference,
        estimate=result.torque,
        estimate_label=label,
        margin=result.torque_margin,
        remainder=result.remainder,
        outside_s=outside_s,
    )


def by_side(results: Sequence[Result]) -> dict[str, list[Result]]:
    """Group results by their leg, in the order in which the legs first appear."""
    found: dict[str, list[Result]] = {}
    for result in results:
        found.setdefault(result.side, []).append(result)
    return found


def by_condition(results: Sequence[Result]) -> dict[str, list[Result]]:
    """Group results by their condition, in the order in which the conditions first appear."""
    found: dict[str, list[Result]] = {}
    for result in results:
        found.setdefault(result.condition, []).append(result)
    return found


def scores(results: Sequence[Result]) -> pd.DataFrame:
    """Join the scores of all trials into the table of metrics.csv."""
    return joined([result.score() for result in results], SCORE_COLUMNS)
