"""How far to trust an estimate: its band, its distance from the calibration, and the checks on its inputs."""
