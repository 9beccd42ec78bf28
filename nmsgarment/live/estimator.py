"""Blocks of raw samples and joint angles in, torques and forces out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.live import redonning
from nmsgarment.live.frames import FramePipeline, Quality, end_of
from nmsgarment.notes import Note, texts
from nmsgarment.runtime import log

_LONGEST_GAP_S = 1.0  # that is stepped through; the muscles forget anything older


@dataclass(frozen=True)
class LiveFrames:
    """The frames that a block completed, at 100 Hz.

    Attributes
    ----------
    time_s : numpy.ndarray
        Of each frame, from the first sample.
    torque_nm : numpy.ndarray
        (frame, joint), in the order of `Live.joints`.
    force_n : numpy.ndarray
        (frame, muscle), in the order of `Live.muscles`.
    notes : list of str
        What changed in the block, such as a channel that failed. They also go to the logger.
    fresh : numpy.ndarray
        False for a frame whose EMG or angles were missing and are held, and for 0.3 s after.
    typed_notes : list of Note
        The `notes`, each with its code and the signals that it concerns.

    Examples
    --------
    >>> live = causal_model.live(2048)
    >>> block = {name: study.trial("walk3").emg(name).data[:41] for name in live.channels}
    >>> live.step(block, np.zeros(len(live.coordinates))).time_s
    array([0.01])
    """

    time_s: np.ndarray
    torque_nm: np.ndarray
    force_n: np.ndarray
    notes: list[str]
    fresh: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    typed_notes: list[Note] = field(default_factory=list)


class Live:
    """A causal estimator, which keeps its filters and muscles between blocks. Get one from `Model.live`.

    Attributes
    ----------
    channels : dict of str to int
        How many it takes of each garment, or of "bipolar".
    signals : dict of str to tuple of str
        The muscles that each of those gives. Bipolar channels come in this order.
    coordinates : tuple of str
        The joint angles that it takes.
    joints, muscles : tuple of str
        The columns of its torques and forces. A torque method of your own gives no forces.

    Examples
    --------
    >>> live = causal_model.live(2048)
    >>> live.joints
    ('ankle_angle_r_moment', 'knee_angle_r_moment')
    """

    def __init__(self, pipeline: FramePipeline) -> None:
        self._pipeline, self._rate_hz = pipeline, pipeline.sources[0].rate_hz
        self.channels = {source.name: source.channel_count for source in pipeline.sources}
        self.signals = {source.name: tuple(source.muscles) for source in pipeline.sources}
        self.coordinates, self.joints, self.muscles = pipeline.coordinates, pipeline.columns, pipeline.muscles
        self._ends = np.cumsum(list(self.channels.values())).tolist()
        self._waiting = np.empty((0, self._ends[-1] + len(self.coordinates)))
        self._used, self._frame = 0, 1

    def redon(self, emg: Mapping[str, np.ndarray]) -> list[str]:
        """Correct for garments that were put on again, in all later blocks. That takes a few seconds.

        Parameters
        ----------
        emg : dict of str to numpy.ndarray
            (sample, electrode) in volts for each garment: at least 2 s of walking.

        Returns
        -------
        list of str
            How each garment has shifted.

        Raises
        ------
        InputError
            If a shape does not fit, or too many electrodes are bad.

        Examples
        --------
        >>> live = causal_model.live(2048)
        >>> len(live.redon({name: study.trial("walk3").emg(name).data for name in live.channels}))
        2
        """
        corrections = redonning.corrections(self._pipeline.sources, emg, if_moved=False)
        return texts(redonning.apply(self._pipeline.sources, corrections))

    def step(
        self, emg: Mapping[str, np.ndarray], angles_rad: np.ndarray, *, first_sample: int | None = None
    ) -> LiveFrames:
        """Take a block of any length.

        Parameters
        ----------
        emg : dict of str to numpy.ndarray
            (sample, channel) in volts, for each of `channels`.
        angles_rad : numpy.ndarray
            The `coordinates`, with the model's signs: one row per sample, or one for the block.
        first_sample : int, optional
            The amplifier's count of the block's first sample, from 0. A jump shows a dropped block.

        Returns
        -------
        LiveFrames
            Those that the block completes, which may be none.

        Raises
        ------
        InputError
            If a shape does not fit, or `first_sample` goes back.

        Examples
        --------
        >>> live = causal_model.live(2048)
        >>> block = {name: study.trial("walk3").emg(name).data[:41] for name in live.channels}
        >>> live.step(block, np.zeros(len(live.coordinates)), first_sample=0).torque_nm.shape
        (1, 2)
        """
        block, notes = self._joined(emg, np.asarray(angles_rad, float)), list[Note]()
        expected = self._used + len(self._waiting)
        if first_sample is not None and first_sample != expected:
            self._bridge(first_sample - expected, block, notes)
        self._waiting, times_s, frames, fresh = np.concatenate([self._waiting, block]), [], [], []
        while (size := end_of(self._frame, self._rate_hz) - self._used) <= len(self._waiting):
            *parts, angles = np.hsplit(self._waiting[:size], self._ends)
            frame = self._pipeline.step(dict(zip(self.channels, parts, strict=True)), angles[-1], notes)
            times_s.append(self._frame / ENVELOPE_RATE_HZ)
            frames.append(frame)
            fresh.append(frame.quality != Quality.NONE)
            self._waiting, self._used, self._frame = self._waiting[size:], self._used + size, self._frame + 1
        log.warn(texts(notes))
        torque_nm = np.reshape([frame.torque_nm for frame in frames], (-1, len(self.joints)))
        force_n = np.reshape([frame.force_n for frame in frames], (len(frames), len(self.muscles)))
        return LiveFrames(np.array(times_s), torque_nm, force_n, texts(notes), np.array(fresh, bool), notes)

    def _bridge(self, missing: int, block: np.ndarray, notes: list[Note]) -> None:
        if missing < 0:
            raise InputError(
                f"`first_sample` goes back by {-missing} samples", "Give blocks in order, or start a new Live."
            )
        notes.append(Note("samples-dropped", f"{1000 * missing / self._rate_hz:.0f} ms of samples were dropped."))
        if (skipped := missing - round(_LONGEST_GAP_S * self._rate_hz)) > 0:
            self._used, self._waiting, missing = (
                self._used + len(self._waiting) + skipped,
                self._waiting[:0],
                missing - skipped,
            )
            self._frame = math.ceil(self._used * ENVELOPE_RATE_HZ / self._rate_hz) + 1
        gap = np.full((missing, block.shape[1]), np.nan)
        if len(block):
            gap[:, self._ends[-1] :] = np.linspace(self._pipeline.angles_rad, block[0, self._ends[-1] :], missing)
        self._waiting = np.concatenate([self._waiting, gap])

    def _joined(self, emg: Mapping[str, np.ndarray], angles_rad: np.ndarray) -> np.ndarray:
        shapes = {name: np.shape(block) for name, block in emg.items()}
        samples = next((shape[0] for shape in shapes.values() if shape), 0)
        if shapes != {name: (samples, channels) for name, channels in self.channels.items()}:
            raise InputError(f"the EMG has the shapes {shapes}", f"Give as many samples of each of {self.channels}.")
        if angles_rad.shape not in ((size := len(self.coordinates),), (samples, size)):
            raise InputError(f"the angles have shape {angles_rad.shape}", f"Give {', '.join(self.coordinates)}.")
        return np.concatenate(
            [*(emg[name] for name in self.channels), np.broadcast_to(angles_rad, (samples, size))], axis=1
        )
