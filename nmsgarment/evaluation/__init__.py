"""Scores of an estimate against its reference."""
