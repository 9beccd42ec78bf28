"""The Hill model, drawn towards the torque that people had in the same movement."""

from dataclasses import replace

import numpy as np

from nmsgarment.assessment import agreement, spread
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.notes import Note
from nmsgarment.population.fusion import Blend, FusedSettings, Fusion
from nmsgarment.population.storage import STEMS
from nmsgarment.subject.inputs import TorqueFrame, TorqueInputs, Trials
from nmsgarment.subject.movement import PastStride
from nmsgarment.torque.base import FrameEstimate, TorqueEstimate
from nmsgarment.torque.hill import Hill, HillStream

_FAMILIAR = 0.3  # of `Blend.familiarity`, over which the learned torque can judge the EMG


class Fused(Hill):
    """The method `fused`. Its forces are the Hill model's, and its torque has a learned remainder added."""

    settings: FusedSettings
    uses_population = True

    @property
    def fusion(self) -> Fusion:
        """The fitted maps from movement to torque."""
        return Fusion.from_arrays(self.stored("fusion."))

    def fit(self, trials: Trials, *, seed: int) -> None:
        """Calibrate the muscles, and then fit what the population's torque misses in this subject."""
        super().fit(trials, seed=seed)
        assert self.context.population is not None
        population = self.context.population.of_joints(self.stems)
        frames = [self.frames(inputs, self.muscle_estimate(inputs), reference) for inputs, reference in trials]
        fusion = Fusion.fit(population.map, frames, self.settings, np.isin(self.stems, STEMS).astype(float))
        self.store("fusion.", fusion.arrays() | {"band": self.bands(trials).fused})

    def predict(self, inputs: TorqueInputs) -> TorqueEstimate:
        """Estimate a trial's fused torque, with its remainder and its band."""
        estimate = replace(self.muscle_estimate(inputs), distance=self.distance(inputs))
        if not estimate.forces:  # no frame has both EMG and motion
            return estimate
        frames = self.frames(inputs, estimate)
        blend = self.fusion.of_trial(frames, self.settings)
        bands = self.state["hill_band"], self.state["fusion.band"]
        margin = spread.blend_margin(frames, blend.remainder, blend.share, *bands)
        torque, remainder_nm = estimate.torque, blend.remainder / self.per_kg
        return replace(
            self.with_band(estimate, frames, margin),
            torque=replace(torque, data=torque.data + remainder_nm),
            remainder=replace(torque, data=remainder_nm),
            learned_share=replace(torque, data=np.where(np.isnan(torque.data), np.nan, blend.share), unit=""),
            notes=(*estimate.notes, *self._on_disagreement(inputs, blend)),
        )

    def stream(self, *, lag_s: float) -> HillStream:
        """Make the causal form, in which a frame's stride is the second before it."""
        muscles = super().stream(lag_s=lag_s)
        fusion, per_kg = self.fusion, self.per_kg
        past = PastStride(ENVELOPE_RATE_HZ, 2)

        def step(frame: TorqueFrame) -> FrameEstimate:
            hill = muscles(frame)
            blend = fusion.blend(frame.features, hill.torque_nm * per_kg, past, self.settings)
            return FrameEstimate(hill.torque_nm + blend.remainder[0] / per_kg, hill.force_n, hill.balanced)

        return step

    def _on_disagreement(self, inputs: TorqueInputs, blend: Blend) -> list[Note]:
        """Warn of EMG that is on another clock, or from another leg or trial, which the learned part would hide."""
        pull = agreement.pull_nm(inputs, self.muscles, self.drive) * self.per_kg
        familiar = blend.familiarity > _FAMILIAR
        found = agreement.disagreement(pull, blend.learned, familiar, self.coordinates, inputs.leg.rate_hz)
        if found is None:
            return []
        message = (
            f"The EMG disagrees with the movement: at the {found.joint.words} it correlates at "
            f"{found.correlation:.2f} with the torque that the angles suggest. `fused` leans on the angles, so its "
            "result may look right and not be."
        )
        return [Note("emg-disagrees", message, "Check the EMG's clock, its leg and its channels.")]
