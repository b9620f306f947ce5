import numpy as np
import pytest
import scipy.io

from fpjax.files import FileError, read_scene

ANGLES = np.linspace(-1, 1, 6).reshape(3, 2)
REFLECTION = np.arange(1, 13).reshape(3, 2, 2) * 1j


def test_a_batch_from_numpy_and_from_matlab(tmp_path):
    np.savez(tmp_path / "s.npz", angles=ANGLES, reflection=REFLECTION, noise=[1.0, 2.0], n_tx=[4, 2])
    last = {"theta": ANGLES.T, "beta": np.moveaxis(REFLECTION, 0, -1), "noise": [1, 2], "n_tx": [4.0, 2.0]}
    scipy.io.savemat(tmp_path / "s.mat", last)
    matlab = read_scene(tmp_path / "s.mat", var="theta", axes="radar,batch", take={"reflection": "beta"})
    for scene in (read_scene(tmp_path / "s.npz"), matlab):
        assert scene.batch_shape == (3,) and scene.arrays["n_tx"].dtype.kind == "i"
        for name, array in {
            "angles": ANGLES,
            "reflection": REFLECTION,
            "noise": [1, 2],
            "n_tx": [4, 2],
        }.items():
            np.testing.assert_array_equal(scene.arrays[name], array)


@pytest.mark.parametrize(
    ("variables", "says"),
    [
        ({"angles": ANGLES}, "--axes radar,batch"),
        ({"a": ANGLES[0], "b": ANGLES[1]}, "--var"),
        ({"angles": ANGLES[0], "n_tx": 2.5}, "whole"),
        ({"angles": ANGLES[0], "reflection": np.ones((3, 3))}, "2x2 matrix"),
    ],
)
def test_doubt_is_refused(tmp_path, variables, says):
    scipy.io.savemat(tmp_path / "s.mat", variables)
    with pytest.raises(FileError, match=says):
        read_scene(tmp_path / "s.mat")
