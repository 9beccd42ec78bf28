"""Calibration of the subject's model as one least-squares problem, with its prior, its solver and its posterior."""
