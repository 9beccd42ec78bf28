"""Joint angles from EMG: the TCN of Hodossy et al. (2023), and the synergy networks of Wei et al."""
