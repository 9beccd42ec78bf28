"""Windows of several studies, for training your own network across people."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset, default_collate

from nmsgarment.api.study import Study, sessions_of
from nmsgarment.calibration import intervals
from nmsgarment.errors import InputError, suggest
from nmsgarment.experiments.pooled import Arrays, Axes, PooledStudy
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.muscle.parameters import Muscle
from nmsgarment.signals import TimeSeries

_USES = ("calibrate", "validate")
_SHORTEST_S = 0.5


class StudyWindows(Dataset[dict[str, Any]]):
    """A torch `Dataset` of windows from several studies, at 100 Hz and all of one shape.

    Signals, muscles and joints are those that any of the studies has. Dorsiflexion and flexion are positive, whatever
    each model's signs. Each item is a dict of these tensors:

    - `envelopes` (time, signal): 1 is the peak in that study's calibration.
    - `grid[garment]` (time, row, column): the electrodes' normalised envelopes, with the bad ones rebuilt.
    - `lengths` (time, muscle) and `moment_arms` (time, muscle, joint): in metres.
    - `angles` (time, 3): hip, knee and ankle, in radians.
    - `reference` and `mask` (time, joint): inverse dynamics in N·m, and where it counts.
    - `stance` (time): whether the foot is on the ground.
    - `drive` (signal, muscle): the weights from signals to muscles.
    - `parameters[field]` (muscle): the subject's scaled muscles, uncalibrated.
    - `has_signal`, `has_muscle` and `has_grid[garment]`: what this study has. What it lacks is 0.
    - `mass_kg` and `study`: the subject's mass, and the study's place in the list.
    Parameters
    ----------
    studies : list of Study
        With EMG and motion. Only a study's calibrate trials give its envelopes their scale.
    use : str or list of str, default ("calibrate", "validate")
        Which of each study's trials are cut into windows.
    seconds : float, default 1.5
        The length of a window. Up to its first 0.4 s are masked, so that the muscles can settle.
    envelopes : str, optional
        As for `Study.fit`, but a garment's default is "cnn". Only "cnn" and "edn" give the grid.
    seed : int, default 0
        For the envelope method.

    Attributes
    ----------
    signals, joints : tuple of str
        The names along those axes, such as "SOL" and "ankle_angle".
    muscles : tuple of Muscle
        For a `HillLayer`, under their names in gait2392 with no side. Each item has its subject's own `parameters`.

    Raises
    ------
    InputError
        If a study cannot be calibrated, or none of those trials has inverse dynamics.

    Examples
    --------
    >>> windows = nmsgarment.StudyWindows([study], use="validate", envelopes="pairs")
    >>> windows.joints, windows[0]["reference"].shape
    (('ankle_angle', 'knee_angle'), torch.Size([150, 2]))
    """

    def __init__(
        self,
        studies: Sequence[Study],
        *,
        use: str | Sequence[str] = _USES,
        seconds: float = 1.5,
        envelopes: str | None = None,
        seed: int = 0,
    ) -> None:
        uses = [use] if isinstance(use, str) else list(dict.fromkeys(use))
        for name in uses:
            if name not in _USES:
                raise InputError(f"`use` cannot be '{name}'", suggest(name, _USES))
        if not seconds >= _SHORTEST_S:
            raise InputError(f"a window of {seconds} s is too short for the muscles", f"Give at least {_SHORTEST_S} s.")
        self._studies = [PooledStudy.of(session, uses, envelopes, seed) for session in sessions_of(studies)]
        self._axes = Axes.of(self._studies)
        self.signals: tuple[str, ...] = self._axes.signals
        self.joints: tuple[str, ...] = self._axes.joints
        self.muscles: tuple[Muscle, ...] = self._axes.muscles
        self._frames = round(seconds * ENVELOPE_RATE_HZ)
        self._subjects = [
            self._axes.of_subject(study) | {"study": np.array(number)} for number, study in enumerate(self._studies)
        ]
        self._windows: list[tuple[int, Arrays, int, int]] = []  # the study, the stretch, its first and first scored
        for number, study in enumerate(self._studies):
            for stretch in study.stretches:
                arrays = self._axes.of_frames(study, stretch)
                self._windows += [(number, arrays, *frames) for frames in self._starts(arrays["mask"].any(axis=1))]
        if not self._windows:
            raise InputError("none of these trials has EMG during valid inverse dynamics", "Check `studies` and `use`.")

    def __len__(self) -> int:
        return len(self._windows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> dict[str, Any]:
        number, arrays, first, first_scored = self._windows[index]
        frames = np.arange(first, first + self._frames)
        count = len(arrays["mask"])
        item = _tensors(arrays, frames.clip(max=count - 1)) | _tensors(self._subjects[number])
        item["mask"] &= torch.tensor((frames >= first_scored) & (frames < count))[:, None]
        return item

    def score(self, predict: Callable[[dict[str, Any]], Tensor], studies: Sequence[int] | None = None) -> pd.DataFrame:
        """Score your own prediction on whole trials, as `Result.score` does.

        Parameters
        ----------
        predict : callable
            It takes a batch of one unbroken interval, with an item's keys but for `reference` and `mask`. It returns
            the torque (batch, time, joint) in N·m.
        studies : list of int, optional
            The places of the studies to score, by default all. Choose those that you did not train on.

        Returns
        -------
        pandas.DataFrame
            The rows of metrics.csv with the column `study`, and with `hill_stance_r2` of that subject's calibrated
            Hill model. `held_out` tells whether the trial was held out from that model and from the baselines.

        Raises
        ------
        InputError
            If `predict` gives another shape.

        Examples
        --------
        >>> windows = nmsgarment.StudyWindows([study], use="validate", envelopes="pairs")
        >>> scores = windows.score(lambda batch: torch.zeros(*batch["envelopes"].shape[:2], 2))
        >>> bool((scores["stance_r2"] < scores["hill_stance_r2"]).all())
        True
        """
        tables = []
        for number in range(len(self._studies)) if studies is None else studies:
            study = self._studies[number]
            for trial in dict.fromkeys(stretch.trial for stretch in study.stretches):
                result = study.result(trial)
                table = result.score(self._predicted(predict, number, trial))
                tables.append(table.assign(hill_stance_r2=result.score()["stance_r2"], study=number))
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    @torch.no_grad()
    def _predicted(self, predict: Callable[[dict[str, Any]], Tensor], number: int, trial: str) -> TimeSeries:
        """Run `predict` on each interval of a trial, and join the torques in the study's own joints and signs."""
        study = self._studies[number]
        stretches = [stretch for stretch in study.stretches if stretch.trial == trial]
        parts = []
        for stretch in stretches:
            arrays = self._axes.of_frames(study, stretch)
            del arrays["reference"], arrays["mask"]
            torque_nm = predict(default_collate([_tensors(arrays | self._subjects[number])]))
            wanted = (1, len(stretch.interval.envelopes), len(self.joints))
            if tuple(torque_nm.shape) != wanted:
                raise InputError(f"`predict` gave the shape {tuple(torque_nm.shape)}", f"Return {wanted}.")
            data = self._axes.as_in_study(study, torque_nm[0].double().cpu().numpy())
            parts.append(replace(stretch.interval.envelopes, data=data, channels=study.hill.columns))
        return intervals.gathered(stretches[0].whole.lengths, parts, study.hill.columns, "N·m")

    def _starts(self, scored: np.ndarray) -> list[tuple[int, int]]:
        """Cover the scored frames with windows. Return each one's first frame, and the first that it scores."""
        lead_in = round(intervals.LEAD_IN_S * ENVELOPE_RATE_HZ)
        left = np.flatnonzero(scored)
        starts = []
        while len(left):
            first = max(0, int(left[0]) - lead_in)
            starts.append((first, int(left[0])))
            left = left[left >= first + self._frames]
        return starts


def _tensors(arrays: Arrays, frames: np.ndarray | None = None) -> dict[str, Any]:
    """Copy the arrays, or those frames of them, into tensors. Numbers get torch's usual single precision."""
    found: dict[str, Any] = {}
    for name, array in arrays.items():
        if isinstance(array, dict):
            found[name] = _tensors(array, frames)
            continue
        tensor = torch.tensor(array if frames is None else array[frames])
        found[name] = tensor.float() if tensor.is_floating_point() else tensor
    return found
