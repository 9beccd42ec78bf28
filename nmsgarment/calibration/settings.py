"""The settings of the Hill model and its calibration. models/hill.toml describes each key."""

from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, field_validator, model_validator

from nmsgarment.errors import suggest
from nmsgarment.muscle.parameters import PARAMETERS
from nmsgarment.runtime.settings import PresetSettings, Settings
from nmsgarment.subject.model import ADDED, EMG_PARAMETERS

FIBRE_SHIFT = "fibre_length_shift"  # in optimal lengths: the tendon is that much shorter, and the fibre longer


def is_added(parameter: str) -> bool:
    """Tell whether the parameter's offset is a sum, and not the logarithm of a factor."""
    return parameter in (*ADDED, FIBRE_SHIFT)


class FreeParameter(Settings):
    """One line of the table `parameters`: who has this unknown, its bounds and its prior."""

    per: Literal["mtu", "group", "action", "emg", "all"]
    range: tuple[float, float]
    sd: PositiveFloat
    centre: float | None = None  # of the prior, in the terms of `range`; by default the starting value
    action_sd: NonNegativeFloat = 0.0  # a further part of the prior, shared by muscles that pull the same way
    common_sd: NonNegativeFloat = 0.0  # and one that all share
    after_s: NonNegativeFloat = 0.0  # with less calibration than this, it stays at the prior's centre

    @field_validator("per", mode="before")
    @classmethod
    def _released_spelling(cls, per: object) -> object:
        return "mtu" if per == "unit" else per

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.range[0] >= self.range[1]:
            raise ValueError("`range` is empty. Give the lower bound first.")
        if self.centre is not None and not self.range[0] <= self.centre <= self.range[1]:
            raise ValueError("`centre` is outside `range`. Move it inside.")
        return self


class HillSettings(PresetSettings):
    """The table [methods.hill]."""

    method = "hill"
    tendon: Literal["elastic", "stiff"]
    curves: Literal["pull-only", "degroote2016", "zondag2021"]
    start: dict[str, float]
    use_population: bool
    synergies: int = Field(ge=0, le=12)
    output_lowpass_hz: float = Field(ge=0, le=25)
    reference_lowpass_hz: float = Field(ge=0, le=25)
    muscles: tuple[str, ...]
    optimiser: Literal["gradient", "bayesian"]
    iterations: NonNegativeInt
    prior_weight_s: NonNegativeFloat
    fibre_length_range: tuple[float, float]
    fibre_length_weight: NonNegativeFloat
    fascicle_sd_m: PositiveFloat
    effort_weight: NonNegativeFloat
    passive_weight: NonNegativeFloat
    activation_weight: NonNegativeFloat
    balance: float = Field(ge=0, lt=1)
    shared_error: NonNegativeFloat
    envelope_noise: NonNegativeFloat
    gain_without_mvc: PositiveFloat
    triceps_sharing: float = Field(ge=0, le=1)
    deep_flexors: bool
    remove_noise_floor: bool
    parameters: dict[str, FreeParameter]
    parameters_with_mvc: dict[str, FreeParameter]

    def free_parameters(self, *, has_mvc: bool) -> dict[str, FreeParameter]:
        """Return what is calibrated in a study with or without an MVC."""
        return self.parameters | self.parameters_with_mvc if has_mvc else self.parameters

    @classmethod
    def spelt(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Let a study's own `parameters` replace the preset's, as they are a prior of their own on the scaled model."""
        given = super().spelt(given)
        return {"use_population": False, "parameters_with_mvc": {}} | given if "parameters" in given else given

    @field_validator("fibre_length_range")
    @classmethod
    def _ordered(cls, ends: tuple[float, float]) -> tuple[float, float]:
        if ends[0] >= ends[1]:
            raise ValueError("the range is empty. Give the shortest length first.")
        return ends

    @field_validator("parameters", "parameters_with_mvc")
    @classmethod
    def _known(cls, parameters: dict[str, FreeParameter]) -> dict[str, FreeParameter]:
        valid = (*EMG_PARAMETERS, *PARAMETERS, FIBRE_SHIFT)
        for name, free in parameters.items():
            if name not in valid:
                raise ValueError(f"unknown key '{name}'. {suggest(name, valid)}")
            if not is_added(name) and free.range[0] <= 0:
                raise ValueError(f"the range of {name} is a factor. Give positive bounds.")
            if name == "emg_gain" and free.per in ("mtu", "group"):
                raise ValueError("a gain belongs to a signal. Set `per` to emg or all.")
        if {FIBRE_SHIFT, "tendon_slack_length_m"} <= parameters.keys():
            raise ValueError(f"{FIBRE_SHIFT} sets the tendon's slack length. Give only one of the two.")
        return parameters

    @field_validator("start")
    @classmethod
    def _fields_of_a_muscle(cls, start: dict[str, float]) -> dict[str, float]:
        for name in start.keys() - PARAMETERS:
            raise ValueError(f"unknown key '{name}'. {suggest(name, PARAMETERS)}")
        return start
