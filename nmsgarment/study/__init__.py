"""The study file, the stages, the cache and saved models."""

from nmsgarment.study.angle_model import AngleModel
from nmsgarment.study.angle_study import AngleResult, AngleStudy
from nmsgarment.study.comparison import Comparison
from nmsgarment.study.model import Model
from nmsgarment.study.placements import Placements
from nmsgarment.study.result import Result
from nmsgarment.study.session import Trial
from nmsgarment.study.study import Study

__all__ = ["AngleModel", "AngleResult", "AngleStudy", "Comparison", "Model", "Placements", "Result", "Study", "Trial"]
