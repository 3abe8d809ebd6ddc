"""Each step of the scaler against SciPy's or its definition. The data are simulated."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import simulated
from scipy import linalg, stats

from p300lit.data.settings import Steps
from p300lit.training.examples.scaler import RIDGE, Scaler


def scaled(**steps):
    """The epochs and what the scaler makes of them, with an offset that it must remove."""
    epochs = simulated()
    epochs = replace(epochs, X=epochs.X + 7)
    scaler = Scaler.fit(Steps(**steps), epochs, np.arange(len(epochs)))
    assert scaler.learns == (steps != {"scale": "epoch"})
    return epochs.X.astype(float), scaler(epochs.X)


@pytest.mark.parametrize(("scale", "axis"), [("epoch", 2), ("channel", (0, 2))])
def test_plain_scaling_gives_z_scores(scale, axis):
    x, found = scaled(scale=scale)
    np.testing.assert_allclose(found, stats.zscore(x, axis=axis), atol=2e-3)


def test_robust_scaling_is_by_median_and_mad_and_bends_towards_five():
    x, found = scaled(scale="robust")
    spread = stats.median_abs_deviation(x, axis=(0, 2), scale="normal")[:, None]
    z = (x - np.median(x, axis=(0, 2), keepdims=True)) / spread
    np.testing.assert_allclose(found, 5 * np.tanh(z / 5), atol=5e-3)


def test_whitening_is_the_inverse_root_of_the_covariance_with_its_ridge():
    x, found = scaled(whiten=True)
    covariance = np.einsum("ect,edt->cd", x, x) / x[:, 0].size
    ridged = covariance + RIDGE * np.trace(covariance) * np.eye(len(covariance))
    np.testing.assert_allclose(found, linalg.inv(linalg.sqrtm(ridged)) @ x, atol=1e-3)
