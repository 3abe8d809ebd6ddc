"""Functions and parts of models as a user would bring them."""

from pyriemann.estimation import XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from torch import nn


def xdawn(nfilter, C=1.0):
    return make_pipeline(XdawnCovariances(nfilter, estimator="oas"), TangentSpace(), LogisticRegression(C=C))


def network(n_chans, n_times, hidden=4):
    return nn.Sequential(nn.Flatten(), nn.Linear(n_chans * n_times, hidden), nn.ELU(), nn.Linear(hidden, 1))


def fickle(deep=False):
    return nn.Linear(1, 1) if deep else LogisticRegression()


def picky(solver):
    return LogisticRegression(solver={"fast": "lbfgs"}[solver])


def decimated(X, by=4):
    return X[:, :, ::by].reshape(len(X), -1)


class Recurrent(nn.Module):
    def __init__(self, channels, units):
        super().__init__()
        self.norm, self.lstm = nn.BatchNorm1d(channels), nn.LSTM(channels, units, batch_first=True)
        self.output, self.activation = nn.Linear(units, 2, bias=False), nn.functional.elu

    def forward(self, x):
        return self.output(self.activation(self.lstm(self.norm(x).mT)[0].mean(dim=1)))
