"""Classes whose fits each release has stored in `formats`. This file must never change, not even a comment."""

from sklearn.linear_model import RidgeClassifier
from torch import nn

GAIN = 2.0


class Ridge(RidgeClassifier):
    def __init__(self, alpha=1.0):
        super().__init__(alpha=alpha)

    def decision_function(self, X):
        return GAIN * super().decision_function(X)


class Net(nn.Module):
    def __init__(self, n_chans, n_times):
        super().__init__()
        self.mix, self.output = nn.Conv1d(n_chans, 2, 1), nn.Linear(2 * n_times, 1)

    def forward(self, x):
        return GAIN * self.output(self.mix(x).flatten(1))
