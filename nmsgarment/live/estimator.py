"""Blocks of raw samples and joint angles in, torques and forces out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from nmsgarment.errors import InputError
from nmsgarment.garment.settings import ENVELOPE_RATE_HZ
from nmsgarment.live import redonning
from nmsgarment.live.frames import FramePipeline, LiveFrame, Quality, end_of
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
        self._ends = np.cumsum(list(self.channels.values())).tolist()  # of each source's columns; the angles follow
        self._waiting = np.empty((0, self._ends[-1] + len(self.coordinates)))
        self._used = 0  # samples
        self._frame = 1  # the next one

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
        block = self._joined(emg, np.asarray(angles_rad, float))
        notes: list[Note] = []
        expected = self._used + len(self._waiting)
        if first_sample is not None and first_sample != expected:
            notes.append(self._bridge(first_sample - expected, block))
        self._waiting = np.concatenate([self._waiting, block])
        first, frames = self._frame, []
        while end_of(self._frame, self._rate_hz) <= self._used + len(self._waiting):
            frames.append(self._next_frame(notes))
        log.warn(texts(notes))
        return LiveFrames(
            time_s=np.arange(first, self._frame) / ENVELOPE_RATE_HZ,
            torque_nm=np.array([frame.torque_nm for frame in frames]).reshape(len(frames), len(self.joints)),
            force_n=np.array([frame.force_n for frame in frames]).reshape(len(frames), len(self.muscles)),
            notes=[str(note) for note in notes],
            fresh=np.array([frame.quality != Quality.NONE for frame in frames], bool),
            typed_notes=notes,
        )

    def _next_frame(self, notes: list[Note]) -> LiveFrame:
        """Estimate the next frame from the samples that wait, with the angles of its last sample."""
        size = end_of(self._frame, self._rate_hz) - self._used
        samples, self._waiting = self._waiting[:size], self._waiting[size:]
        self._used += size
        self._frame += 1
        columns = pairwise([0, *self._ends])
        emg = {name: samples[:, start:stop] for name, (start, stop) in zip(self.channels, columns, strict=True)}
        return self._pipeline.step(emg, samples[-1, self._ends[-1] :], notes)

    def _bridge(self, missing: int, block: np.ndarray) -> Note:
        """Stand in for that many dropped samples before this block: NaN for the EMG, and a line for the angles."""
        if missing < 0:
            remedy = "Give blocks in order, or start a new Live."
            raise InputError(f"`first_sample` goes back by {-missing} samples", remedy)
        start = self._used + len(self._waiting)
        message = f"{1000 * missing / self._rate_hz:.0f} ms of samples were dropped."
        note = Note("samples-dropped", message, spans_s=((start / self._rate_hz, (start + missing) / self._rate_hz),))
        bridged = min(missing, round(_LONGEST_GAP_S * self._rate_hz))
        if bridged < missing:
            self._used = start + missing - bridged
            self._waiting = self._waiting[:0]
            self._frame = math.ceil(self._used * ENVELOPE_RATE_HZ / self._rate_hz) + 1
        gap = np.full((bridged, block.shape[1]), np.nan)
        if len(block):
            gap[:, self._ends[-1] :] = np.linspace(self._pipeline.angles_rad, block[0, self._ends[-1] :], bridged)
        self._waiting = np.concatenate([self._waiting, gap])
        return note

    def _joined(self, emg: Mapping[str, np.ndarray], angles_rad: np.ndarray) -> np.ndarray:
        """Check a block's shapes, and put its sources and its angles side by side."""
        shapes = {name: np.shape(block) for name, block in emg.items()}
        samples = next((shape[0] for shape in shapes.values() if shape), 0)
        if shapes != {name: (samples, channels) for name, channels in self.channels.items()}:
            raise InputError(f"the EMG has the shapes {shapes}", f"Give as many samples of each of {self.channels}.")
        size = len(self.coordinates)
        if angles_rad.shape not in ((size,), (samples, size)):
            raise InputError(f"the angles have shape {angles_rad.shape}", f"Give {', '.join(self.coordinates)}.")
        parts = [*(emg[name] for name in self.channels), np.broadcast_to(angles_rad, (samples, size))]
        return np.concatenate(parts, axis=1)
