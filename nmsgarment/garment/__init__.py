"""Electrode layouts, bad electrodes, and the steps from raw EMG to envelopes."""
