"""A network's envelopes, checked against the source model, which reads the raw electrodes and needs no labels."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nmsgarment.envelopes.auto import LOW_CONFIDENCE, Auto
from nmsgarment.envelopes.garment import PreparedTrial
from nmsgarment.envelopes.streams import Channels, EnvelopeStream
from nmsgarment.notes import Note
from nmsgarment.signals import TimeSeries

_SHARES = (0.5, 0.95)  # of the source model in an envelope, at a confidence of 0 and of 1
_DISAGREEING_R_SQUARED = 0.6


@dataclass(frozen=True)
class SecondReading:
    """How a network's envelopes are blended with those of the source model.

    Each array has one entry per muscle. The network's own muscles come first.
    """

    muscles: list[str]
    source_share: np.ndarray  # of the envelope; the rest is the network's
    agreement: np.ndarray  # r² of the two readings in calibration

    @classmethod
    def fit(
        cls, auto: Auto, trials: Sequence[PreparedTrial], outputs: Sequence[TimeSeries], unpaired: Sequence[str]
    ) -> "SecondReading":
        """Set each muscle's share by the source model's confidence, and measure how well the two readings agree.

        `outputs` are the network's envelopes in the `trials`. Of the `unpaired` muscles, those that the source model
        hears clearly are added.
        """
        confidence = dict(zip(auto.muscles, auto.state["confidence"], strict=True))
        named = outputs[0].channels
        added = [muscle for muscle in unpaired if muscle not in named and confidence.get(muscle, 0) >= LOW_CONFIDENCE]
        shares = [np.interp(confidence[m], (0, 1), _SHARES) if m in confidence else 0.0 for m in named]
        reading = cls([*named, *added], np.array(shares + [1.0] * len(added)), np.empty(0))
        both = [
            trial.settled(reading.both(auto, trial, given)).data for trial, given in zip(trials, outputs, strict=True)
        ]
        values = np.concatenate(both)
        centred = values - values.mean(axis=0)
        covariance = centred.prod(axis=-1).sum(axis=0)
        variances = np.square(centred).sum(axis=0)
        return replace(reading, agreement=covariance**2 / variances.prod(axis=-1).clip(1e-30))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "SecondReading":
        """Restore a second reading from what `arrays` gave."""
        return cls(json.loads(arrays["muscles"].tobytes()), arrays["source_share"], arrays["agreement"])

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the fields as arrays for saving, with the muscles' names as the bytes of JSON."""
        return vars(self) | {"muscles": np.frombuffer(json.dumps(self.muscles).encode(), np.uint8)}

    def both(self, auto: Auto, trial: PreparedTrial, outputs: TimeSeries) -> TimeSeries:
        """Return the network's reading and the source model's, as (time, muscle, 2).

        A muscle that has only one reading gets it twice.
        """
        sources = auto.extract(trial).envelopes.resample_like(outputs)
        by_network = [outputs[m] if m in outputs.channels else sources[m] for m in self.muscles]
        by_sources = [sources[m] if m in sources.channels else outputs[m] for m in self.muscles]
        return replace(outputs, data=np.transpose([by_network, by_sources]), channels=tuple(self.muscles))

    def blended(self, both: TimeSeries) -> TimeSeries:
        """Turn what `both` gives into the envelopes."""
        return replace(both, data=self.blend(both.data[..., 0], both.data[..., 1]))

    def blend(self, by_network: np.ndarray, by_sources: np.ndarray) -> np.ndarray:
        """Draw the network's reading (..., muscle) towards the source model's, by each muscle's share."""
        return by_network + self.source_share * (by_sources - by_network)

    def stream(self, network: EnvelopeStream, auto: Auto) -> EnvelopeStream:
        """Make the causal form, from that of the network."""
        return _BlendedStream(self, network, auto)

    def notes(self, named: Sequence[str]) -> list[Note]:
        """Return notes on the muscles whose readings disagree, and on those that are not `named` by the network."""
        notes = []
        doubted = [m for m, r2 in zip(self.muscles, self.agreement, strict=True) if r2 < _DISAGREEING_R_SQUARED]
        if doubted:
            cause = f"The pairs and the source model disagree on {', '.join(doubted)}"
            message = f"{cause}: a pair may be misplaced, or hear a neighbour."
            remedy = "The report shows where each muscle is."
            notes.append(Note("muscle-doubtful", message, remedy, signals=tuple(doubted)))
        added = [muscle for muscle in self.muscles if muscle not in named]
        if added:
            message = f"With no pair for {', '.join(added)}, the source model reads that."
            notes.append(Note("source-model-used", message, signals=tuple(added)))
        return notes


class _BlendedStream(EnvelopeStream):
    """The causal form of a network that is blended with the source model."""

    def __init__(self, reading: SecondReading, network: EnvelopeStream, auto: Auto) -> None:
        self._reading = reading
        self._network = network
        self._sources = auto.source_stream()
        self._heard = np.isin(reading.muscles, auto.muscles)
        self._columns = [auto.muscles.index(muscle) for muscle in reading.muscles if muscle in auto.muscles]

    def rewire(self, channels: Channels) -> None:
        """Pass the channels on to both readings."""
        self._network.rewire(channels)
        self._sources.rewire(channels)

    def read(self, clean: np.ndarray) -> np.ndarray:
        """Return the blend. A muscle that the network does not read has a source share of 1."""
        outputs = self._network.read(clean)
        by_network = np.pad(outputs, (0, len(self._heard) - len(outputs)))
        by_sources = by_network.copy()
        by_sources[self._heard] = self._sources.read(clean)[self._columns]
        return self._reading.blend(by_network, by_sources)
