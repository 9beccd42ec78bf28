"""The time-series type, filters and gait cycles."""

from nmsgarment.signals.series import TimeSeries

__all__ = ["TimeSeries"]
