"""Watching each incoming signal through time. Whole trials and live frames go through the same rules."""
