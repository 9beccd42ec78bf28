"""The signal that a model needs OpenSim itself for a step that is usually compiled."""


class UnsupportedModelError(Exception):
    """The compiled code cannot stand for this model. The message says why, as a clause."""
