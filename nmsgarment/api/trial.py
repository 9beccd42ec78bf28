"""One trial of a study."""

from dataclasses import dataclass, field

from nmsgarment.errors import InputError, suggest
from nmsgarment.signals import TimeSeries
from nmsgarment.study.config.methods import BIPOLAR
from nmsgarment.study.config.schema import TrialEntry
from nmsgarment.study.session import Session


@dataclass(frozen=True)
class Trial:
    """One trial of a study, to pass to `Model.predict`. Get one from `Study.trial` or `Study.trials`.

    Attributes
    ----------
    name : str
        As the study names it.
    use : {"calibrate", "validate", "mvc", "passive"}
        What the study uses it for.

    Examples
    --------
    >>> study.trial("walk3")
    Trial(name='walk3', use='validate')
    """

    name: str
    use: str
    _entry: TrialEntry = field(repr=False)
    _session: Session = field(repr=False)

    @property
    def donning(self) -> int:
        """How many times the garment had been put on, from 1."""
        return self._entry.donning

    def emg(self, source: str) -> TimeSeries:
        """Read the trial's EMG as it was recorded.

        Parameters
        ----------
        source : str
            The name of a garment, or "bipolar".

        Returns
        -------
        TimeSeries
            In volts if the recording states a unit, on the motion's clock, and with up to 0.5 s beyond the window.
            A garment's channels are in the order of its electrodes, and bipolar ones are named for their muscles.

        Raises
        ------
        InputError
            If the trial has no such EMG, or it cannot be read.

        Examples
        --------
        >>> len(study.trial("walk3").emg("shank").channels)
        64
        """
        config = self._session.config
        valid = [*config.garment, BIPOLAR]
        if source not in valid:
            raise InputError(f"there is no EMG source '{source}'", suggest(source, valid))
        return self._session.recordings.emg(self._entry, source, list(config.bipolar)).raw
