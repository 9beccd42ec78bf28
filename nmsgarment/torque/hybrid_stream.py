"""`hybrid` one frame at a time."""

from collections import deque
from dataclasses import replace

import numpy as np
import torch

from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.learning import kernel_map
from nmsgarment.population import shared
from nmsgarment.subject.excitation import Excitation
from nmsgarment.subject.inputs import TorqueFrame
from nmsgarment.subject.model import SubjectModel
from nmsgarment.subject.movement import PastStride
from nmsgarment.subject.network import SPANS
from nmsgarment.subject.stream import MuscleStream
from nmsgarment.torque.base import FrameEstimate
from nmsgarment.torque.hill import HillStream
from nmsgarment.torque.hybrid_drives import Drives


class HybridStream:
    """The causal form of `hybrid`.

    Parameters
    ----------
    hill : callable
        The causal form of the `calibrated` muscles.
    calibrated, adapted : SubjectModel
        `hill`'s muscles and the network's.
    drives : Drives
    known : numpy.ndarray
        The centres of the movements that the network knows.
    share : float
        Its share of the force in those.
    lag_s : float
        As for `TorqueMethod.stream`.
    """

    def __init__(
        self,
        hill: HillStream,
        calibrated: SubjectModel,
        adapted: SubjectModel,
        drives: Drives,
        known: np.ndarray,
        share: float,
        lag_s: float,
    ) -> None:
        self._hill, self._drives, self._share = hill, drives, share
        self._plain = calibrated.excitation
        self._own = adapted.excitation.own
        self._heard = drives.heard[0].numpy() > 0
        self._gains = torch.tensor(adapted.excitation.emg_gain, dtype=torch.float32)
        as_given = Excitation.linear(np.eye(len(adapted.muscles)), 1.0)
        self._muscles = MuscleStream(replace(adapted, excitation=as_given), lag_s)
        self._centres = known, drives.centres.double().numpy()
        self._strides = PastStride(ENVELOPE_RATE_HZ, len(self._centres))
        # The envelopes come late, so they belong to an earlier movement.
        self._movements: deque[np.ndarray] = deque(maxlen=1 + round(lag_s * ENVELOPE_RATE_HZ))
        self._sums = deque([np.zeros(len(adapted.muscles))], maxlen=1 + max(SPANS))  # of all readings up to a frame

    @torch.inference_mode()
    def __call__(self, frame: TorqueFrame) -> FrameEstimate:
        """Estimate the next frame."""
        apart = np.concatenate([kernel_map.distance(frame.features, centres) for centres in self._centres])
        nearness = shared.nearness(apart, self._strides(apart))
        self._movements.append(np.append(frame.features, nearness))
        moving = torch.tensor(self._movements[0][None, None], dtype=torch.float32)
        of_hill, of_network = self._drives.log_gains(moving)
        plain = self._hill(replace(frame, envelopes=frame.envelopes * np.exp(of_hill.numpy()[0, 0])))

        self._sums.append(self._sums[-1] + frame.envelopes @ self._own)
        spans = [min(span, len(self._sums) - 1) for span in SPANS]
        means = np.column_stack([(self._sums[-1] - self._sums[-1 - span]) / span for span in spans])
        given = torch.tensor(means[None, None], dtype=torch.float32)
        excitation = self._drives.excitation(given, moving, self._gains, of_network).numpy()[0, 0]
        if not self._heard.all():
            excitation = np.where(self._heard, excitation, self._plain(frame.envelopes))
        driven_n, balanced = self._muscles.step(excitation, frame.lengths_m)
        force_n = plain.force_n + self._share * nearness[0] * (driven_n - plain.force_n)
        return FrameEstimate(force_n @ frame.moment_arms_m, force_n, plain.balanced and balanced)
