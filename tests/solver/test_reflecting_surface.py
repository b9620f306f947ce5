"""A surface of 100 elements, on the channels of Guo, Liang, Chen and Larsson. Their mean is 0.9351 nats."""

import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.io import loadmat

import fpjax as fp

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif("FPJAX_TEST_DATA" not in os.environ, reason="FPJAX_TEST_DATA is not set"),
]


def steering(angles, count):
    return np.exp(1j * np.pi * np.sin(angles).reshape(-1, 1) * np.arange(count))


def solve(decibels, phases, starts):
    data = loadmat(Path(os.environ["FPJAX_TEST_DATA"]) / "guo_user_channel.mat")
    drawn = {name: np.moveaxis(data[name], -1, 0) for name in ("Hd_w", "G_sig", "Hr_sig", "theta_init")}
    sight, scattered, radius = data["eb1"].item(), data["eb2"].item(), 10 ** (decibels / 20)
    direct = data["pd"] * drawn["Hd_w"]
    incoming = steering(data["IRS_angle"], 100).T @ steering(data["AP_angle"], 4).conj()
    incoming = sight * incoming + scattered * drawn["G_sig"]
    outgoing = data["ps"] * (sight * steering(data["User_angle"], 100).conj() + scattered * drawn["Hr_sig"])
    weights = 1 / data["path_d"][0] / (1 / data["path_d"]).sum()

    def rate(x, paths):
        heard = jnp.abs((paths[0] + (paths[1] * x["phases"][None]) @ paths[2]) @ x["beams"]) ** 2
        return weights * fp.log1p(fp.ratio(jnp.diagonal(heard), (heard * (1 - np.eye(4))).sum(1) + 1))

    first = drawn["theta_init"][..., 0].conj()
    beams = (direct + (outgoing * first[:, None]) @ incoming).conj().mT
    start = {"beams": radius * beams / np.linalg.norm(beams, axis=(1, 2), keepdims=True), "phases": first}
    over = {"beams": fp.Ball(radius), "phases": phases}
    return fp.maximize_batch(rate, start, (direct, outgoing, incoming), over=over, x0_axis=0, starts=starts)


@pytest.mark.parametrize(("levels", "nats"), [(None, 0.955), (4, 0.92)])
def test_the_mean_rate_at_0_db(levels, nats):
    found = solve(0, fp.Phases(levels), "auto")
    assert found.converged.all()
    assert found.value.mean() >= nats


def test_one_start_converges_at_30_db():
    assert solve(30, fp.Phases(), 1).converged.sum() >= 99
