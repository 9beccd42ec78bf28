"""The Hill model, drawn towards the torque that people had in the same movement."""

from dataclasses import replace

import numpy as np

from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries
from nmsgarment.signals.gaps import complete
from nmsgarment.torque import spread
from nmsgarment.torque.base import TorqueEstimate, TorqueInputs, Trials
from nmsgarment.torque.frames import Frames, joint_columns, per_kg
from nmsgarment.torque.fusion import FusedSettings, Fusion
from nmsgarment.torque.hill import Hill
from nmsgarment.torque.population import Population

_USUAL_DELAY_S = 0.06  # from EMG to force
_LEAST_CORRELATION, _SHORTEST_S = 0.2, 0.5
_SMALLEST_SD_NM_KG = 0.1
_LEAST_SHARE = 0.6  # of the frames. Squats, with the standing between them, have nearly half that look familiar


class Fused(Hill):
    settings: FusedSettings
    uses_population = True

    def learn_from(self, population: Population, trials: Trials) -> None:
        super().learn_from(population, trials)
        of_joints = population.of_joints(joint_columns(self))
        frames = [Frames.of(self, inputs, self.predict(inputs), reference=reference) for inputs, reference in trials]
        learned = Fusion.fit(of_joints.map, frames, self.settings).arrays() | {"band": of_joints.fused_band}
        self.state |= {f"fusion.{name}": array for name, array in learned.items()}

    def completed(self, estimate: TorqueEstimate, inputs: TorqueInputs, distance: TimeSeries | None) -> TorqueEstimate:
        if not estimate.forces:  # no frame has both EMG and motion
            return estimate
        stored, clock, factors = self.stored("fusion."), estimate.torque, per_kg(self)
        frames, fusion = Frames.of(self, inputs, estimate, distance), Fusion.from_arrays(stored)
        remainder, share = fusion.remainder(frames, self.settings)
        margin = spread.hill_part(spread.hill_margin(frames, self.state["hill_band"]), share)
        margin += spread.margin(spread.fused_terms(frames, remainder, share), stored["band"])
        return replace(
            estimate,
            torque=replace(clock, data=clock.data + remainder / factors),
            remainder=replace(clock, data=remainder / factors),
            torque_margin=replace(clock, data=margin / abs(factors)),
            notes=(*estimate.notes, *self._disagreement(inputs, frames, fusion)),
        )

    def _disagreement(self, inputs: TorqueInputs, frames: Frames, fusion: Fusion) -> list[Note]:
        """The learned part would hide EMG that is on another clock, or from another leg or trial.

        The muscles' torque is no test of that: calibrated on such EMG, they follow a gait by their lengths alone.
        """
        arms_m = inputs.moment_arms.select(self.mtus).data
        strengths_n = [muscle.max_isometric_force_n for muscle in self.muscles]
        drive = inputs.envelopes.select(self.drive.signals).at(inputs.leg.time_s - _USUAL_DELAY_S) @ self.drive.matrix()
        pull = np.einsum("tu,u,tuj->tj", drive, strengths_n, arms_m) * per_kg(self)
        expected = fusion.learned(frames)
        used = complete(pull) & (fusion.familiarity(frames, self.settings) > 0.3)
        if used.sum() < max(_SHORTEST_S * inputs.leg.rate_hz, _LEAST_SHARE * complete(pull).sum()):
            return []
        # The ankle comes first, since its torque follows the EMG much more closely than the knee's.
        joint = (expected[used].std(axis=0) > _SMALLEST_SD_NM_KG).argmax()
        pair = pull[used, joint], expected[used, joint]
        if pair[1].std() < _SMALLEST_SD_NM_KG or (correlation := np.corrcoef(*pair)[0, 1]) > _LEAST_CORRELATION:
            return []
        name = self.coordinates[joint].words
        message = (
            f"The EMG disagrees with the movement: at the {name} it correlates at {correlation:.2f} with the torque "
            "that the angles suggest. `fused` leans on the angles, so its result may look right and not be."
        )
        return [Note("emg-disagrees", message, "Check the EMG's clock, its leg and its channels.")]
