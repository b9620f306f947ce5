import csv
import json

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from fpjax.files import FileError, to_json, write_results

RESULTS = {
    "value": np.array([1 / 3, np.nan]),
    "x": np.array([[1 + 2j, 3], [4, -5j]]),
    "converged": np.array([True, False]),
    "status": ["converged", "=1+1"],
    "file": "größe, 1.mat",
    "waveform": [np.ones((2, 1)), np.zeros((2, 2))],
    "history": None,
}


def test_npz(tmp_path):
    write_results(tmp_path / "r.npz", RESULTS, batch_shape=(2,))
    with np.load(tmp_path / "r.npz", allow_pickle=False) as saved:
        assert saved.files == ["value", "x", "converged", "status", "file", "waveform_0", "waveform_1"]
        for name in saved.files[:5]:
            assert_array_equal(saved[name], RESULTS[name], strict=True)


def test_mat(tmp_path):
    write_results(tmp_path / "r.mat", RESULTS, batch_shape=(2,))
    saved = scipy.io.loadmat(tmp_path / "r.mat", squeeze_me=True)
    for name in ("value", "x", "converged", "status", "file"):
        assert_array_equal(saved[name], RESULTS[name])


def test_json_is_strict(tmp_path):
    write_results(tmp_path / "r.json", RESULTS)
    saved = json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    assert saved == {
        "value": [1 / 3, None],
        "x": {"re": [[1, 3], [4, 0]], "im": [[2, 0], [0, -5]]},
        "converged": [True, False],
        "status": ["converged", "=1+1"],
        "file": "größe, 1.mat",
        "waveform": [[[1], [1]], [[0, 0], [0, 0]]],
        "history": None,
    }
    assert to_json({"a": {"b": -np.inf, "c": np.int32(2)}}) == '{"a": {"b": null, "c": 2}}'


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_csv_has_a_row_for_each_draw(tmp_path):
    write_results(tmp_path / "r.csv", RESULTS, batch_shape=(2,))
    first, second = rows(tmp_path / "r.csv")
    assert float(first["value"]) == 1 / 3
    assert (first["x_0_re"], first["x_0_im"], first["converged"]) == ("1.0", "2.0", "1")
    assert (second["draw"], second["x_1_im"], second["file"]) == ("1", "-5.0", "größe, 1.mat")

    write_results(tmp_path / "r.csv", {"value": np.arange(6).reshape(2, 3)}, batch_shape=(2, 3))
    assert rows(tmp_path / "r.csv")[5] == {"draw_0": "1", "draw_1": "2", "value": "5"}


@pytest.mark.parametrize("text", ["=1+1", "+1", "-x", "@a", "\t=1", " =1"])
def test_csv_text_stays_text(tmp_path, text):
    write_results(tmp_path / "r.csv", {text: text, "number": -1.5})
    assert rows(tmp_path / "r.csv") == [{"'" + text: "'" + text, "number": "-1.5"}]


@pytest.mark.parametrize(
    ("name", "results", "cause"),
    [
        ("r.xlsx", {}, r"\.npz, \.mat"),
        ("absent/r.csv", {}, "no folder"),
        ("r.mat", {"_a": 1}, "MATLAB variable name"),
        ("r.npz", {"a": 1, "b": object()}, "not numbers or text"),
        ("r.csv", {"x": [1, 2], "x_0": 3}, "column x_0"),
    ],
)
def test_refused_results_leave_no_file(tmp_path, name, results, cause):
    with pytest.raises(FileError, match=cause):
        write_results(tmp_path / name, results)
    assert not list(tmp_path.iterdir())
