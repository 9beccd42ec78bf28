"""The stages of a study. Each takes and returns plain values. `fitting.fit` and `prediction.predict` call them."""
