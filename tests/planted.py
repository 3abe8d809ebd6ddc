"""A model whose score is planted, and samplers as a user would write them."""

import os
import signal
from pathlib import Path

import numpy as np
import optuna
from sklearn.base import BaseEstimator

OPTIMUM = {"a": 0.8, "b": 0.25, "c": 0.7, "d": 0.3}


def distance(params):
    return float(np.linalg.norm([params[name] - best for name, best in OPTIMUM.items() if name in params]))


class Bowl(BaseEstimator):
    """It tells clear responses apart, through noise that grows with the distance from the optimum.

    While the file PLANTED_COUNTDOWN holds a number, each fit lowers that, and the fit that finds 0 kills its process.
    """

    def __init__(self, a=0.5, b=0.5, c=0.7, d=0.3):
        self.a, self.b, self.c, self.d = a, b, c, d

    def fit(self, X, y):
        if "PLANTED_COUNTDOWN" in os.environ:
            countdown = Path(os.environ["PLANTED_COUNTDOWN"])
            countdown.write_text(str(left := int(countdown.read_text()) - 1))
            if left == -1:
                os.kill(os.getpid(), signal.SIGKILL)
        self.template_ = X[y == 1].mean(axis=0) - X[y == 0].mean(axis=0)
        return self

    def decision_function(self, X):
        scores = np.tensordot(X, self.template_, 2) / np.square(self.template_).sum()
        noise = np.random.default_rng(0).normal(size=len(X))
        return scores + (0.3 + 2 * distance(vars(self))) * noise


class Climber(optuna.samplers.RandomSampler):
    """It keeps its place in an attribute of its own."""

    def __init__(self, stride=0.125):
        super().__init__()
        self.stride, self.place = stride, 0

    def sample_independent(self, study, trial, param_name, param_distribution):
        self.place += self.stride
        return self.place
