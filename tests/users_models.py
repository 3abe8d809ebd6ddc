"""Models as a user would bring them."""

import os
import signal
import time
import traceback
from pathlib import Path

from sklearn.linear_model import LogisticRegression
from torch import nn


class Net(nn.Module):
    def __init__(self, n_chans, n_outputs, n_times, hidden=4):
        super().__init__()
        self.first, self.last = nn.Linear(n_chans * n_times, hidden), nn.Linear(hidden, n_outputs)

    def forward(self, x):
        return self.last(self.first(x.flatten(1)))


def is_checking_keys():
    """Whether this is one of the brief fits that come before a search."""
    return any(frame.name == "rehearse" for frame in traceback.extract_stack())


class Pausing(Net):
    """If P300LIT_TEST_PAUSE names a folder, waits there at the step given in its file `at`, to be killed."""

    steps = 0

    def forward(self, x):
        if self.training and (folder := os.environ.get("P300LIT_TEST_PAUSE")) and not is_checking_keys():
            Pausing.steps += 1
            with Path(folder, "steps").open("a") as log:
                log.write("p" if self.first.weight.requires_grad else "f")
            if str(Pausing.steps) in Path(folder, "at").read_text().split():
                Path(folder, f"{os.getpid()}.waiting").touch()
                while not Path(folder, "go").exists():
                    time.sleep(0.05)
            time.sleep(float(Path(folder, "delay").read_text()))
        return super().forward(x)


class Deadly(LogisticRegression):
    """Takes its process down when C is 13."""

    def fit(self, X, y, sample_weight=None):
        if self.C == 13:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().fit(X, y, sample_weight)
