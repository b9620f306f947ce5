"""Each hint is pasted as it is printed, and must lead to the numbers that were saved. Nothing is solved."""

import pickle
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from fpjax.apps.catalogue import applications
from fpjax.cli import main

RNG = np.random.default_rng(3)
H = RNG.normal(size=(5, 3, 3)) + 1j * RNG.normal(size=(5, 3, 3))
GAIN = abs(H) ** 2
FAINT = 1e-12 * (1 + GAIN[0] + 1e3 * np.eye(3))
DRAW, RX, TX = np.indices(GAIN.shape).reshape(3, -1)
PARTS = np.stack([H.real, H.imag], -1)


class Reached(BaseException):
    """Carries the solver's keywords out of the command."""


@pytest.fixture(autouse=True)
def _no_solver(fpjax, monkeypatch):
    def solve(**keywords):
        raise Reached(keywords)

    for application in applications().values():
        monkeypatch.setattr(f"{application.module}.solve", solve)


def pasted(line, depth=0):
    """The solver's keywords at the end of each chain of hints. No hint may lead to a dead end."""
    try:
        message = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False).stderr
    except Reached as reached:
        return [reached.args[0]]
    assert not re.search(r"\w=( |\"|\d).*\(--", message), message
    hints = re.findall(r"(?:Give|; or|:) (--[a-z-]+ (?:'[^']*'|\S+))", message)
    assert hints and depth < 4, f"{line}: {message}"
    return [keywords for hint in hints for keywords in pasted(f"{line} {hint}", depth + 1)]


def save(content):
    if isinstance(content, dict):
        scipy.io.savemat("a.mat", content)
        return "a.mat"
    if isinstance(content, str):
        Path("a.csv").write_text(content)
    else:
        np.savetxt("a.csv", content, delimiter=",")
    return "a.csv"


def same(found, truth):
    return found.shape == truth.shape and np.allclose(found, truth, atol=0)


CASES = {
    "a draw a row": (GAIN.reshape(5, 9), GAIN),
    "a draw a column": (GAIN.T.reshape(9, 5), GAIN),
    "one below another": (GAIN.reshape(15, 3), GAIN),
    "side by side": (np.hstack(list(GAIN)), GAIN),
    "numbered draws": (np.c_[np.arange(5) + 1, GAIN.reshape(5, 9)], GAIN),
    "numbered blocks": (np.c_[np.arange(15) // 3, GAIN.reshape(15, 3)], GAIN),
    "numbered rows": (np.c_[[1, 2, 3], GAIN[0]], GAIN[0]),
    "numbered columns": ({"G": np.r_[[[1, 2, 3]], GAIN[0]]}, GAIN[0]),
    "long": (np.c_[TX, RX, GAIN.ravel()][:9], GAIN[0]),
    "long with draws": (np.c_[DRAW, TX + 1, RX + 1, GAIN.ravel()], GAIN),
    "long and complex": ({"T": np.c_[DRAW, RX, TX, PARTS.reshape(-1, 2)]}, GAIN),
    "lettered": ("draw,i,j,g\n" + "".join(map("{},{},{},{}\n".format, DRAW, RX, TX, GAIN.ravel())), GAIN),
    "flattened axis": ({"G": GAIN[:4].reshape(2, 2, 9)[:, :1]}, GAIN[:4].reshape(2, 2, 3, 3)[:, :1]),
    "cube": ({"G": GAIN[:3]}, GAIN[:3]),
    "four axes": ({"G": GAIN[:4].reshape(2, 2, 3, 3)}, GAIN[:4].reshape(2, 2, 3, 3)),
    "parts last": ({"H": PARTS[0]}, GAIN[0]),
    "parts first": ({"H": np.moveaxis(PARTS[0], -1, 0)}, GAIN[0]),
    "parts of a batch": ({"H": PARTS}, GAIN),
    "two variables": ({"Hr": H.real, "Hi": H.imag}, GAIN),
    "a loss": ({"pathloss_dB": -10 * np.log10(FAINT)}, FAINT),
    "a linear loss": ({"loss": 1 / FAINT}, FAINT),
    "decibels": ({"G": 10 * np.log10(FAINT), "xy": np.ones((7, 2))}, FAINT),
    "moduli": ({"absH": abs(H)}, GAIN),
    "transmitter first": ({"G_tx_rx": GAIN[0].T}, GAIN[0]),
    "base stations first": (",UE1,UE2\nBS1,1,0.3\nBS2,0.1,2", np.array([[1, 0.1], [0.3, 2]])),
    "decimal comma": ("1,234;2\n3;4", np.array([[1.234, 2], [3, 4]])),
    "numbers as a header": ("0,1\n1.5,0.25\n0.5,2.5\n", np.array([[1.5, 0.25], [0.5, 2.5]])),
}


@pytest.mark.parametrize("case", CASES)
def test_hints_and_inspect_lead_to_the_gains(fpjax, case):
    content, truth = CASES[case]
    path = save(content)
    found = [each["gain"] for each in pasted(f"solve sum-rate {path} --noise 1 --p-max 1")]
    assert any(same(gain, truth) for gain in found)
    if case not in ("two variables", "decimal comma", "a linear loss"):  # There the values are in doubt.
        assert all(same(np.sort(gain, None), np.sort(truth, None)) for gain in found)
    commands = re.findall(r"^fpjax (solve .*)", fpjax(f"inspect {path}").stdout, re.MULTILINE)
    solved = [keywords for command in commands for keywords in pasted(command, depth=4)]
    assert any(same(each["gain"], truth) for each in solved if "gain" in each)


@pytest.mark.parametrize(
    "content",
    [
        {"H": H.T},
        {"H": PARTS},
        {"T": np.c_[DRAW, RX, TX, PARTS.reshape(-1, 2)]},
        "draw,rx,tx,h\n" + "".join(map("{},{},{},{}\n".format, DRAW, RX, TX, H.ravel())),
    ],
    ids=["draws last", "parts", "long", "labelled"],
)
def test_hints_lead_to_the_channel(content):
    line = f"solve beamforming {save(content)} --noise 1 --p-max 1"
    assert any(same(each["channel"], H[:, :, None, None]) for each in pasted(line))
    assert any(same(each["channel"], H[:, :, None, None].conj()) for each in pasted(f"{line} --conjugate"))


@pytest.mark.parametrize(
    ("variables", "flags", "eve"),
    [
        ({"gain": GAIN[0], "eve_gain": GAIN[1, :2].T}, "", GAIN[1, :2]),
        ({"gain": GAIN[0], "G_eve_dB": 10 * np.log10(FAINT)}, "", FAINT),
        ({"gain_dB": 10 * np.log10(FAINT), "eve_gain": FAINT}, "", FAINT),
        (
            {"gain": GAIN.reshape(15, 3), "eve_gain": GAIN[:, :2].reshape(10, 3)},
            "--axes batch*rx,tx",
            GAIN[:, :2],
        ),
    ],
)
def test_hints_lead_to_the_eavesdroppers(variables, flags, eve):
    found = pasted(f"solve secrecy {save(variables)} {flags} --noise 1 --eve-noise 1 --p-max 1")
    assert any(same(each["eve_gain"], eve) for each in found)


def test_hints_lead_to_the_powers():
    path = save({"gain": np.float32(GAIN), "Pmax_dBm": 30, "noise": -90, "P_W": 2})
    found = pasted(f"solve sum-rate {path}")
    assert np.allclose([(each["noise"], each["p_max"]) for each in found], [(1e-9, 1e3), (1e-6, 1e3)], atol=0)
    assert found[0]["gain"].dtype == float
    for noise, p_max in (("1e-9", 2), ("-90dBm", 2000)):
        assert pasted(f"solve sum-rate {path} --take p_max=P_W --noise {noise}")[0]["p_max"] == p_max


def test_inspect_gives_ranges_and_finds_the_powers(fpjax):
    path = save({"G": [[1, 0.5], [np.nan, 4]], "Pmax_dBm": 30, "sigma2": 0.1})
    found = fpjax.json(f"inspect {path}")
    gain = found["variables"][0]
    assert (gain["least"], gain["most"], gain["remark"]) == (0.5, 4, "1 NaN or infinite")
    (reading,) = found["readings"]
    assert reading["command"] == "fpjax solve sum-rate a.mat --take noise=sigma2 --take p_max=Pmax_dBm"
    assert "not square" in fpjax(f"inspect {save(np.full((2, 7), 0.5))}", 1).stderr


@pytest.mark.parametrize("name", ["my run.pkl", "old.pkl", "a.npy", "a.npz"])
def test_the_line_that_converts_a_pickle(fpjax, name):
    if name.endswith(".pkl"):
        Path(name).write_bytes(pickle.dumps({"gain": GAIN}, 0 if name == "old.pkl" else 4))
    else:
        (np.save if name == "a.npy" else np.savez)(name, {"gain": GAIN})
    message = fpjax.error(f"solve sum-rate '{name}'", 1)
    *words, converted = shlex.split(message.partition("convert it with: python ")[2])
    subprocess.run([sys.executable, *words, converted], check=True)
    assert same(pasted(f"solve sum-rate '{converted}' --noise 1 --p-max 1")[0]["gain"], GAIN)


def test_a_pytorch_file_is_named(fpjax):
    with zipfile.ZipFile("a.pt", "w") as archive:
        archive.writestr("a/data.pkl", b"")
    Path("old.pt").write_bytes(pickle.dumps(0x1950A86A20F9469CFC6C, 2))
    for name in ("a.pt", "old.pt"):
        assert re.search("is a PyTorch file.*weights_only=True", fpjax.error(f"inspect {name}", 1))
