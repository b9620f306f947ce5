import errno
import os

import pytest

from fpjax.files import parse_power
from fpjax.files.atomic import atomic_write


@pytest.mark.parametrize(
    ("text", "milliwatts"),
    [
        ("-10dBm", 0.1),
        (" \u221210\u00a0dBm ", 0.1),
        ("- 10 DBM", 0.1),
        ("0.1mW", 0.1),
        ("2W", 2000),
        ("3dBW", 1995.262315),
        ("5uW", 0.005),
        ("5 \u00b5W", 0.005),
        ("1e-3 W", 1),
        ("1e-13", 1e-13),
        (4, 4),
    ],
)
def test_power(text, milliwatts):
    assert parse_power(text) == pytest.approx(milliwatts, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a power"),
        ("nan", "not a power"),
        ("0,1mW", "decimal point"),
        ("3dB", "3dBm or 3dBW"),
        ("-174dBm/Hz", "bandwidth"),
        ("-10", "-10dBm"),
        ("1MW", "megawatts"),
        ("2V", "unknown unit"),
        ("9999dBm", "too large"),
    ],
)
def test_bad_power(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_power(text)


def test_old_file_stays_until_the_write_ends(tmp_path):
    path = tmp_path / "a"
    path.write_bytes(b"old")
    path.chmod(0o640)
    mode = path.stat().st_mode
    with atomic_write(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert (path.read_bytes(), path.stat().st_mode, os.listdir(tmp_path)) == (b"new", mode, ["a"])


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_failed_write_leaves_no_trace(tmp_path, monkeypatch, failure):
    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    path = tmp_path / "a"
    path.write_bytes(b"old")
    with pytest.raises(type(failure)), atomic_write(path) as file:
        file.write(b"new")
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"old", ["a"])
