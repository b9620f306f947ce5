"""Max-min, per-antenna limits and least power in the command, on channels with closed-form answers."""

import numpy as np
import pytest

from fpjax.apps import beamforming
from fpjax.experiments import load_draws, load_result


def test_least_power_from_a_file_in_decibels(fpjax):
    gains = np.array([[1e-10, 4e-10], [1e-10, 1e-13]])
    np.savez("h.npz", channel=(np.sqrt(gains)[..., None] * np.eye(2) + 0j)[:, :, None, None], min_sinr=10.0)
    line = "solve least-power h.npz --noise -100dBm --antenna-p-max 20dBm"
    found = fpjax.json(line)
    assert found["status"] == ["converged", "infeasible"]
    assert found["value"] == [pytest.approx(12.5, rel=1e-5), None]
    assert found["violations"][1][1] == pytest.approx(9.9, abs=1e-2)
    shown = fpjax(line).stdout
    assert "total power (mW)" in shown and "--min-sinr" in shown


@pytest.mark.slow
def test_a_sweep_of_antenna_limits_has_no_total_limit_and_is_labelled_by_its_metric(fpjax):
    line = "simulate beamforming --users-per-cell 1 --n-tx 2 --metric min --draws 4 --chunk-size 4"
    fpjax(f"{line} --sweep antenna-p-max=20dBm,30dBm --out run")
    assert load_result("run").scenario.label == "least rate (bit/s/Hz)"
    low, high = (load_draws("run", {"antenna_p_max": limit}) for limit in (100, 1000))
    assert 2 ** high["value"] - 1 == pytest.approx(10 * (2 ** low["value"] - 1), rel=1e-4)
    assert (low["value"] > low["maximum_ratio"]).all()


@pytest.mark.slow
def test_a_rate_target_replaces_the_usual_sinr_target(fpjax):
    line = "simulate least-power --users-per-cell 2 --draws 4 --chunk-size 4"
    by_rate, by_sinr = (fpjax.json(f"{line} {target}") for target in ("--min-rate 1", "--min-sinr 0dB"))
    assert by_rate["converged_fraction"] == 1
    assert by_rate["mean"] == pytest.approx(by_sinr["mean"], rel=1e-5)


def test_the_label_follows_the_metric():
    label = beamforming.APPLICATION.label_for
    assert label({}) == label({"metric": "sum"}) == "sum rate (bit/s/Hz)"
    assert label({"metric": "min"}) == "least rate (bit/s/Hz)"
    assert label({"metric": ("sum", "min")}) == "sum rate or least rate (bit/s/Hz)"
