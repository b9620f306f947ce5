import pickle
from pathlib import Path

import numpy as np
import pytest

from fpjax.apps import channels
from fpjax.experiments import load_draws, registered, sweep

SECRECY = "simulate secrecy --links 2 --eavesdroppers 1 --chunk-size 8"
GRID = f"{SECRECY} --draws 16 --sweep p-max=0:10:20dBm"


def secrecy_rates(powers, gain, eve_gain):
    def rates(gain, noise):
        heard = gain * powers[:, None]
        own = np.diagonal(heard, axis1=1, axis2=2)
        return np.log2(1 + own / (heard.sum(2) - own + noise))

    return rates(gain, 0.1) - np.pad(rates(eve_gain, 1.0), ((0, 0), (0, 1)))


def test_a_grid_against_rates_computed_here(fpjax):
    found = fpjax.json(f"{GRID} --seed 3 --out run --plot run/means.svg")
    assert found["swept"] == [{"p_max": 1}, {"p_max": 10}, {"p_max": 100}]
    assert (found["draws"], found["converged_fraction"]) == (16, [1, 1, 1])
    assert found["statuses"] == [{"converged": 16}] * 3
    assert "max power + linear search" in Path("run/means.svg").read_text()

    drawn = [
        np.array(each) for each in channels.sample(channels.wiretap, 16, seed=3, links=2, eavesdroppers=1)
    ]
    best = secrecy_rates(load_draws("run", {"p_max": "10dBm"})["x"], *drawn)
    full = secrecy_rates(np.full((16, 2), 10.0), *drawn)
    means = {name: figures["mean"] for name, figures in found["outputs"][1].items()}
    assert found["mean"][1] == pytest.approx(best.sum(1).mean())
    assert means["clipped"] == pytest.approx(best.clip(0).sum(1).mean())
    assert means["max_power"] == pytest.approx(full.sum(1).mean())
    assert means["max_power_clipped"] == pytest.approx(full.clip(0).sum(1).mean())
    assert means["max_power"] < means["linear_search"] <= found["mean"][1] + 1e-9

    shown = fpjax(f"{GRID} --seed 3 --out run")
    assert f"{found['mean'][2]:#.5g}" in shown.stdout and "20 dBm" in shown.stdout
    assert "48/48 draws" in shown.stderr
    assert "seed was 3, now 0" in fpjax.error(f"{GRID} --out run", 1)


def test_out_names_a_file_unless_a_run_is_saved_under_that_name(fpjax):
    means = fpjax.json(f"{GRID} --out run")["mean"]
    fpjax(f"{GRID} --out new/r.npz")
    fpjax("export run exported.npz --draws 5")
    assert [path.name for path in Path("new").iterdir()] == ["r.npz"]
    with np.load("new/r.npz") as saved, np.load("exported.npz") as first:
        assert saved["value"].mean(0) == pytest.approx(means) and saved["p_max_dBm"].tolist() == [0, 10, 20]
        assert (saved["setting_noise"], saved["power_unit"]) == (0.1, "mW")
        assert set(saved["status_names"][saved["status"]].flat) == {"converged"}
        np.testing.assert_array_equal(first["x"], saved["x"][:5])
    Path("run").rename("old.mat")
    fpjax(f"{GRID} --draws 24 --out old.mat")
    assert len(load_draws("old.mat", {"p_max": 1})["value"]) == 24
    Path("old.mat").rename("r.csv.partial")  # As an interrupted run leaves it.
    assert "seed was 0, now 1" in fpjax.error(f"{GRID} --seed 1 --out r.csv", 1)
    fpjax(f"{GRID} --out r.csv")
    assert len(Path("r.csv").read_text().splitlines()) == 1 + 3 * 16 and not Path("r.csv.partial").exists()


def test_the_library_a_scenario_and_flags_agree(fpjax):
    means = fpjax.json(GRID)["mean"]
    Path("s.toml").write_text(
        'app = "secrecy"\ndraws = 8\nlinks = 2\neavesdroppers = 1\n[sweep]\np_max = [1.0, "10dBm", "0.1W"]'
    )
    for command in ("sweep", "simulate"):
        assert fpjax.json(f"{command} s.toml --draws 16 --chunk-size 8 --workers 1")["mean"] == means
    settings = {"links": 2, "eavesdroppers": 1}
    result = sweep("secrecy", {"p_max": [1.0]}, draws=16, settings=settings, chunk_size=8)
    assert result.points[0]["value"].mean == means[0]


def test_infeasible_draws_are_counted_and_left_out(fpjax):
    line = "simulate sum_rate --links 1 --draws 16 --chunk-size 16 --sweep"
    capacity = np.log2(1 + 100 * np.ravel(channels.sample(channels.rayleigh, 16, links=1)))
    feasible = int(np.sum(capacity >= 6))
    found = fpjax.json(f"{line} min-rate=6,40")
    assert found["statuses"] == [{"converged": feasible, "infeasible": 16 - feasible}, {"infeasible": 16}]
    assert found["mean"] == [pytest.approx(capacity[capacity >= 6].mean()), None]
    failed = fpjax(f"{line} min-rate=40,50", code=3)
    assert "32 of 32 ended as infeasible" in failed.stdout and "ignore min_rate" in failed.stdout
    assert "Warning" not in failed.stderr


def test_ages_with_fixed_weights_are_the_papers(fpjax):
    pytest.importorskip("cvxpy")
    found = fpjax.json(
        "simulate aoi --spread 0 --draws 2 --chunk-size 2 --compare cvxpy --compare-draws 1 --plot"
    )
    means = [found["mean"], *(found["outputs"][name]["mean"] for name in ("equal_rate", "max_rate"))]
    assert means == pytest.approx([131.735241, 218.7516, 447.0710], rel=1e-6)
    assert found["comparison"]["cvxpy"]["value"] == pytest.approx([131.735241], rel=1e-4)
    assert Path("aoi.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "worse", "no_worse"),
    [
        ("energy --channel hexagonal", ["max_power"], []),
        ("beamforming --channel rician --users-per-cell 2 --n-tx 2", ["zero_forcing", "maximum_ratio"], []),
        ("radar --radars 2", ["selfish"], ["interference_free"]),
    ],
)
def test_the_solver_beats_the_baselines(fpjax, line, worse, no_worse):
    found = fpjax.json(f"simulate {line} --starts 1 --draws 4 --chunk-size 4")
    sign = -1 if found["app"] == "radar" else 1
    lead = {name: sign * (1 - each["mean"] / found["mean"]) for name, each in found["outputs"].items()}
    assert found["converged_fraction"] == 1
    assert all(lead[name] > 0 for name in worse) and all(lead[name] < 1e-9 for name in no_worse)


def test_the_applications_can_be_sent_to_workers():
    for name in ("secrecy", "sum-rate", "energy", "beamforming", "radar", "aoi"):
        copy = pickle.loads(pickle.dumps(registered()[name]))
        assert copy == registered()[name] and copy.settings()["starts"] == "auto"


@pytest.mark.parametrize(
    ("line", "code", "says"),
    [
        ("secrecy --draws 0", 1, "draws must be a whole number from 1"),
        ("secrecy --draws 100.000", 2, "not a whole number"),
        ("secrecy --links 0", 1, "links must be"),
        ("secrecy --links 1", 1, "eavesdroppers to at most 1"),
        ("secrecy --links 1e6", 1, "TB of memory"),
        ("secrecy --k-factor 3dB", 1, "Set --channel to rician"),
        ("secrecy --noise 0", 1, "noise must be"),
        ("secrecy --nois 1", 2, "--noise"),
        ("secrecy --sweep pmax=1,2", 2, "Did you mean 'p_max'?"),
        ("secrecy --sweep p-max", 2, "NAME=A,B"),
        ("secrecy --sweep p-max=1,2dB", 2, "is a ratio"),
        ("secrecy --sweep links=5:0:9", 2, "first:step:last"),
        ("secrecy --sweep links=2 --sweep links=3", 2, "swept twice"),
        ("secrecy --links 3 --sweep links=2,3", 1, "both fixed and swept"),
        ("secrecy --plot absent/cdf.png", 2, "no folder absent"),
        ("aoi --spread 2", 1, "spread must lie"),
        ("aoi --weights 1,2", 1, "each of the 10 sources"),
        ("absent.toml", 1, "absent.toml"),
    ],
)
def test_an_error_is_one_line(fpjax, line, code, says):
    assert says in fpjax.error(f"simulate {line}", code)
