import csv
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io

GAIN, EVE_GAIN = np.array([[1, 0.1], [0.09, 0.87]]), np.array([[0.5, 0.11], [0.13, 0.39]])
PAPER = "--noise 0.1 --eve-noise 1 --p-max 10"


@pytest.fixture(autouse=True)
def paper_file(fpjax):
    np.savez("paper.npz", gain=GAIN, eve_gain=EVE_GAIN)


def sum_rates(powers, gain, noise):
    heard = gain * np.asarray(powers)[..., None, :]
    own = np.diagonal(heard, axis1=-2, axis2=-1)
    return np.log2(1 + own / (heard.sum(-1) - own + noise)).sum(-1)


@pytest.mark.parametrize("powers", [PAPER, "--noise -10dBm --eve-noise=1mW --p-max 0.01W"])
def test_the_papers_two_links(fpjax, powers):
    found = fpjax.json(f"solve secrecy paper.npz {powers}")
    assert found["value"] == pytest.approx(4.240368, abs=1e-6)
    assert found["x"] == pytest.approx([1.58326, 1.95629], abs=1e-4)
    assert (found["converged"], found["status"]) == (True, "converged")
    shown = fpjax(f"solve secrecy paper.npz {powers}")
    assert "4.24036" in shown.stdout and "1.956" in shown.stdout and shown.stderr == ""


def test_flags_say_how_to_read_a_file(fpjax):
    scipy.io.savemat("run.mat", {"G": 10 * np.log10(GAIN.T), "E": 10 * np.log10(EVE_GAIN), "sigma": 0.1})
    layout = "--var G --axes tx,rx --values db --eve-var E --eve-axes rx,tx --take noise=sigma"
    found = fpjax.json(f"solve secrecy run.mat {layout} --eve-noise 1 --p-max 10")
    assert found["value"] == pytest.approx(4.240368, abs=1e-6)

    for name, gain in (("users.csv", GAIN), ("eves.csv", EVE_GAIN)):
        rows = [f"{7 + i};{a:.3f};{b:.3f}".replace(".", ",") for i, (a, b) in enumerate(gain)]
        Path(name).write_text("\n".join(["0;1;2", *rows]), encoding="cp1252")
    text = "--decimal , --encoding cp1252 --skip-rows 1 --skip-columns 1"
    found = fpjax.json(f"solve secrecy users.csv --eve-file eves.csv {text} {PAPER}")
    assert found["value"] == pytest.approx(4.240368, abs=1e-6)


def test_a_flag_overrides_the_file_and_mixed_units_warn(fpjax):
    np.savez("all.npz", gain=GAIN, eve_gain=EVE_GAIN, noise=0.1, eve_noise=1.0, p_max=1e-3)
    result = fpjax("solve secrecy all.npz --p-max 10dBm")
    assert "4.24036" in result.stdout
    assert "the file's noise and the file's eve_noise will be taken in mW" in result.stderr


def test_a_bad_draw_is_counted_and_every_format_is_written(fpjax):
    gain = np.random.default_rng(0).exponential(size=(12, 2, 2))
    gain[3, 0, 1] = np.nan
    np.savez("many.npz", gain=gain)
    line = "solve sum_rate many.npz --noise 0.1 --p-max 10,5"
    found = fpjax.json(line)
    value = np.array(found["value"], float)
    np.testing.assert_allclose(value, sum_rates(found["x"], gain, 0.1))
    corners = sum_rates(np.array([[10, 0], [0, 5], [10, 5]])[:, None], gain, 0.1)
    np.testing.assert_allclose(value, corners.max(0), rtol=1e-6)  # With two links, a corner is optimal.
    assert found["statuses"] == {"converged": 11, "invalid_input": 1}
    assert found["mean"] == pytest.approx(np.nanmean(value))

    for suffix in ("npz", "mat", "csv", "json"):
        result = fpjax(f"{line} --out r.{suffix}")
        assert "12 draws, of which 11 converged" in result.stdout
        assert "1 of 12 ended as invalid_input" in result.stderr
    with np.load("r.npz") as saved, open("r.csv") as table:
        np.testing.assert_array_equal(saved["x"], found["x"])
        assert [row["status"] for row in csv.DictReader(table)] == found["status"]
    np.testing.assert_array_equal(scipy.io.loadmat("r.mat")["value"][:, 0], value)


def test_a_result_file_names_the_unit_of_its_powers(fpjax):
    result = fpjax("solve sum-rate paper.npz --noise -10dBm --p-max 0.01W --out r.mat")
    saved = scipy.io.loadmat("r.mat")
    assert "powers in mW" in result.stdout
    assert (saved["power_unit"][0], saved["x"].max()) == ("mW", pytest.approx(10))


def test_no_feasible_point_fails_and_still_prints(fpjax):
    line = "solve sum-rate paper.npz --noise 0.1 --p-max 10 --starts 1 --min-rate"
    found = fpjax.json(f"{line} 8", code=3)
    assert (found["value"], found["converged"], found["status"]) == (None, False, "infeasible")
    assert "No draw has a usable answer. 1 of 1 ended as infeasible" in fpjax(f"{line} 8", 3).stderr
    assert min(fpjax.json(f"{line} 3.3")["rates"]) >= 3.3 - 1e-5


def test_an_infeasible_draw_says_what_is_missed(fpjax):
    np.savez("apart.npz", gain=np.eye(2), min_rate=[[1, 1], [1, 8], [1, 1]])
    line, short = "solve sum-rate apart.npz --noise 0.1 --p-max 10 --starts 1", 8 - np.log2(101)
    ((draw, missed),) = re.findall(
        r"(\d) +--min-rate +link 1 +(\S+)", shown := fpjax(f"{line} --out r.npz").stdout
    )
    assert (draw, float(missed)) == ("1", pytest.approx(short, abs=1e-3)) and "link 0" not in shown
    with np.load("r.npz") as saved:
        np.testing.assert_allclose(saved["violations"], [[0, 0], [0, short], [0, 0]], atol=1e-3)
    fpjax("solve sum-rate apart.npz --noise 0.1 --sweep p-max=10,100 --starts 1 --no-baselines --out r.npz")
    with np.load("r.npz") as saved:
        np.testing.assert_allclose(saved["violations"][1], [[0, short], [0, 0]], atol=1e-3)


def test_energy_efficiency_in_bits_per_joule(fpjax):
    np.save("link.npy", [[1e-12]])
    line = "solve energy link.npy --noise -100dBm --p-max 21dBm --circuit-power 5dBm"
    found = fpjax.json(line)
    assert found["bits_per_joule"] == pytest.approx(11.43344, abs=1e-5)
    assert (found["x"], found["power_unit"]) == (pytest.approx([26.182], abs=1e-3), "mW")
    assert "in bit/J/Hz: 11.4334" in fpjax(line).stdout


def test_energy_takes_its_floors_and_weights_from_the_file(fpjax):
    problem = {"gain": np.array([[1, 0.3], [0.3, 0.5]]), "noise": 0.1, "p_max": 10, "circuit_power": 0.1}
    np.savez("floors.npz", **problem, min_rate=[1, 1], weights=[3, 1])
    found = fpjax.json("solve energy floors.npz --starts 1")
    powers = np.stack(np.meshgrid(*[np.geomspace(0.05, 10, 1500)] * 2), -1).reshape(-1, 2)
    rates = np.log2(1 + powers * [[1, 0.5]] / (0.1 + 0.3 * powers[:, ::-1]))
    best = (rates @ [3, 1] / (powers.sum(1) + 0.1))[rates.min(1) >= 1].max()
    assert min(found["rates"]) >= 1 - 1e-6
    assert best <= found["value"] <= best * 1.005


def test_one_users_beam_is_its_channel(fpjax):
    scipy.io.savemat("h.mat", {"h": np.array([[1 + 1j], [2]])})
    line = "solve beamforming h.mat --axes tx_ant,user --noise 1 --p-max 2 --starts 1"
    found = fpjax.json(line)
    assert found["value"] == pytest.approx(np.log2(1 + 2 * 6))
    assert np.sum(np.square([found["x"]["re"], found["x"]["im"]])) == pytest.approx(2)
    assert "3.70044" in fpjax(line).stdout


def test_age_of_information_beside_cvxpy(fpjax):
    pytest.importorskip("cvxpy")
    found = fpjax.json("solve aoi --sources 10 --compare cvxpy")
    assert found["value"] == pytest.approx(131.735241, rel=1e-6)
    assert found["comparison"]["cvxpy"]["mean"] == pytest.approx(131.735241, rel=1e-4)
    assert "CVXPY, one start" in fpjax("solve aoi --sources 10 --compare cvxpy").stdout


def test_cvxpy_gets_the_same_problem_as_the_solver(fpjax):
    pytest.importorskip("cvxpy")
    np.savez("one.npz", gain=GAIN, eve_gain=EVE_GAIN[:1], eve_noise=[1, 50], x0=[[1, 1], [2, 3], [5, 5]])
    both = fpjax.json("solve secrecy one.npz --noise 0.1 --p-max 10 --compare-draws 2")["comparison"]
    assert len(both["cvxpy"]["value"]) == 2
    assert both["cvxpy"]["value"] == pytest.approx(both["fpjax"]["value"], rel=1e-3)


@pytest.mark.slow
def test_the_papers_radars_by_default_by_flags_and_from_a_file(fpjax):
    assert fpjax.json("solve radar --plot")["value"] == pytest.approx(5.140929e-4, rel=1e-4)
    assert Path("radar.png").read_bytes().startswith(b"\x89PNG")
    angles = np.pi * np.array([1 / 6, 1 / 3, 1 / 4, 2 / 5, 3 / 7])
    scipy.io.savemat("scene.mat", {"angles": angles, "n_tx": [4.0, 2, 2, 2, 2], "samples": 4.0, "noise": 10})
    degrees = ",".join(f"{angle}deg" for angle in np.rad2deg(angles))
    for scene in ("scene.mat", f"--angles {degrees} --n-tx 4,2,2,2,2 --samples 4 --noise 10"):
        found = fpjax.json(f"solve radar {scene} --n-rx 6,4,4,4,4 --p-max 10")
        assert found["value"] == pytest.approx(4.837986e-2, rel=1e-4)


@pytest.mark.parametrize(
    ("line", "code", "says"),
    [
        ("secrecy paper.npz --noise 0.1", 2, "Missing --eve-noise, --p-max, which paper.npz does not hold"),
        ("secrecy", 2, "Missing argument 'FILE'"),
        ("secrcy paper.npz", 2, "Did you mean 'secrecy'?"),
        (f"secrecy absent.npz {PAPER}", 1, "absent.npz"),
        (f"secrecy paper.npz {PAPER} --var H", 1, "The file holds: gain 2x2 real; eve_gain 2x2 real"),
        (f"secrecy paper.npz {PAPER} --weights 1,2,3", 1, "there are 2 links"),
        (f"secrecy paper.npz {PAPER} --weights 1,,2", 2, "empty item"),
        (f"secrecy paper.npz {PAPER} --take noise", 2, "KEY=VAR"),
        (f"secrecy paper.npz {PAPER} --take noise=gain", 2, "--noise is set too"),
        (f"secrecy paper.npz {PAPER} --out r.xlsx", 1, "Cannot tell the format"),
        (f"secrecy paper.npz {PAPER} --out paper.npz", 2, "would overwrite the input"),
        (f"secrecy paper.npz {PAPER} --min-rate 1 --compare cvxpy", 1, "has no --min-rate"),
        (f"secrecy paper.npz {PAPER} --starts 0", 2, "neither auto nor a count"),
        ("sum-rate paper.npz --noise -10 --p-max 1", 2, "For decibels write -10dBm"),
        ("sum-rate paper.npz --noise 0 --p-max 1", 1, "Error: --noise must be"),
        (f"secrecy paper.npz {PAPER} --sweep p-max=1,2", 2, "--p-max is both fixed and swept"),
        (f"secrecy paper.npz {PAPER} --sweep links=1,2", 2, "Unknown setting 'links'"),
        (f"secrecy paper.npz {PAPER} --title Rates", 2, "Add --plot"),
        ("aoi", 2, "Missing --sources"),
        ("aoi --sources 3 --history --max-iter 2e13", 1, "would need 149,011.6 GiB"),
        ("aoi --sources 2.5", 2, "not a whole number"),
        ("radar --angles 10deg", 2, "Missing --n-tx, --n-rx, --samples, --noise, --p-max"),
        ("radar --angles 90deg --n-tx 2 --n-rx 2 --samples 1 --noise 1 --p-max 1", 1, "end-fire"),
        ("radar --reflection 1,0.5i", 2, "1 value or 5×5"),
        ("radar --var theta", 2, "describes a file"),
        ("radar --plot beams.gif", 2, "ends in .png"),
    ],
)
def test_an_error_is_one_line(fpjax, line, code, says):
    assert says in fpjax.error(f"solve {line}", code)


def test_a_sweep_on_a_files_channels(fpjax):
    gain = np.random.default_rng(0).exponential(size=(12, 2, 2))
    scipy.io.savemat("many.mat", {"G": gain, "N_dBm": -10})
    line = "solve sum-rate many.mat --take noise=N_dBm --sweep p-max=0:10:20dBm"
    found = fpjax.json(f"{line} --out r.mat --plot r.svg --style column --title 'from $5 to $10'")
    saved = scipy.io.loadmat("r.mat", simplify_cells=True)
    assert saved["p_max_dBm"].tolist() == [0, 10, 20] and saved["power_unit"] == "mW"
    for point, p_max in enumerate([1, 10, 100]):
        corners = sum_rates(p_max * np.array([[1, 0], [0, 1], [1, 1]])[:, None], gain, 0.1)
        np.testing.assert_allclose(saved["value"][:, point], corners.max(0), rtol=1e-6)
        np.testing.assert_allclose(saved["max_power"][:, point], corners[2])
        np.testing.assert_allclose(sum_rates(saved["x"][:, point], gain, 0.1), saved["value"][:, point])
    assert found["mean"] == pytest.approx(saved["value"].mean(0))
    assert all(text in Path("r.svg").read_text() for text in ("max power", "transmit power limit (dBm)"))
    assert "max power" not in fpjax(f"{line} --no-baselines").stdout
    fpjax("solve sum-rate many.mat --noise 0.1 --p-max 1 --plot cdf.svg")
    assert "max power" in Path("cdf.svg").read_text()


def test_conjugated_beams_score_under_the_other_convention(fpjax):
    h = np.array([1 + 1j, 2])
    scipy.io.savemat("h.mat", {"h": h[:, None]})
    line = "solve beamforming h.mat --axes tx_ant,user --noise 1 --p-max 2 --starts 1"
    for flag, convention, row in (("", "y = Hx", h), ("--conjugate", "y = h^H x", h.conj())):
        found = fpjax.json(f"{line} {flag}")
        beam = np.ravel(found["x"]["re"]) + 1j * np.ravel(found["x"]["im"])
        assert abs(row @ beam) ** 2 == pytest.approx(12)
        assert found["convention"] == convention and f"for {convention}" in fpjax(f"{line} {flag}").stdout
