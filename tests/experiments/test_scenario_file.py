import shutil
from pathlib import Path

import pytest
from experiments.toy import SELECTION

from fpjax.experiments import SweepError, read_scenario, register, sweep
from fpjax.experiments.sweeps import registry

HERE = Path(__file__).parent
TEXT = (HERE / "selection.toml").read_text(encoding="utf-8")


@pytest.fixture
def read(tmp_path):
    shutil.copy(HERE / "toy.py", tmp_path)

    def read(data):
        (tmp_path / "scenario.toml").write_bytes(data.encode() if isinstance(data, str) else data)
        return read_scenario(tmp_path / "scenario.toml")

    return read


def test_a_scenario_runs():
    scenario = sweep(**read_scenario(HERE / "selection.toml")).scenario
    assert (scenario.app, scenario.draws, scenario.seed) == ("selection", 2000, 7)
    assert (scenario.settings, scenario.grid) == ({"links": 3, "noise": 0.1}, {"p_max": (1, 10, 0.5)})


def test_a_registered_name(read, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    register(SELECTION)
    assert read('app = "Selection"')["experiment"] is SELECTION
    with pytest.raises(SweepError, match="Did you mean 'selection'"):
        read('app = "selecton"')


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("p_max", "p-max").replace("2000", "2e3"),
        TEXT.replace('"-10 dBm"', "\u201c\u221210\u00a0dBm\u201d"),
    ],
    ids=["bom", "utf-16", "cp1252", "crlf", "spelling", "typographic"],
)
def test_files_as_editors_save_them(read, data):
    assert read(data) | {"experiment": None} == read(TEXT) | {"experiment": None}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("draws", "drows", "Unknown key 'drows'. Did you mean 'draws'"),
        ("p_max", "Pmax", "Did you mean 'p_max'"),
        ("[sweep]", "[sweeps]", "Did you mean 'sweep'"),
        ("[sweep]", "[sweep]\ndraws = 5", r"draws is under \[sweep\]"),
        ("[sweep]", "[sweep]\nlinks = [2]", "both fixed and swept"),
        ("[settings]", "[settings]\nlinks = 2", "given both"),
        ('["0dBm", "10dBm", 0.5]', "5", r"write p_max = \[5\]"),
        ('["0dBm", "10dBm", 0.5]', "[0 5 10]", "with commas"),
        ('"-10 dBm"', "-10dBm", "line 8.*in quotes"),
        ('"-10 dBm"', "0,1", "decimal point"),
        ('"-10 dBm"', '"-10 dB"', "noise: .* is a ratio"),
        ("links = 3", 'links = "3"', "links must be a number"),
        ("2000", "2.000", "thousands"),
        ("2000", "true", "draws must be"),
        ("SELECTION", "SELECT", "Did you mean 'SELECTION'"),
        ("toy.py", "gone.py", "does not exist"),
        ("app =", "# app =", "Name the experiment"),
    ],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(SweepError, match=rf"scenario\.toml: .*{message}"):
        read(TEXT.replace(old, new))
