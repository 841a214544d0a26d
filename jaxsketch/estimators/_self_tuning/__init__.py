"""The parts of `self_tuning`, the estimator of `auto`."""
