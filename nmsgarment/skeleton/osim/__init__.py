"""The code that imports OpenSim. It runs in worker processes only: see `nmsgarment.runtime.worker`."""
