"""Bayesian optimisation with Optuna, which is an extra."""

from collections.abc import Callable
from typing import Any

from nmsgarment.errors import InputError
from nmsgarment.runtime import progress


def minimise(
    objective: Callable[[Any], float], runs: int, seed: int, description: str, first: dict[str, Any]
) -> dict[str, Any]:
    """Return the best parameters that a tree-structured Parzen estimator finds in that many `runs`.

    `objective` takes an Optuna trial. `first` has the parameters to try first, and `description` labels the progress.
    """
    try:
        import optuna
    except ImportError:
        raise InputError("a Bayesian search needs Optuna", "Install nmsgarment with its extra [papers].") from None
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed % 2**32))
        study.enqueue_trial(first)
        with progress.stage(description, runs) as advance, progress.hidden():
            study.optimize(objective, n_trials=runs, callbacks=[lambda *_: advance()])
    finally:
        optuna.logging.set_verbosity(verbosity)
    return study.best_params
