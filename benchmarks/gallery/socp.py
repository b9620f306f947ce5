"""Least power for SINR targets as CVXPY's second-order cone program."""

import cvxpy as cp
import numpy as np

from benchmarks.gallery.forms import least_power_units
from benchmarks.gallery.ipopt import Data


class LeastPowerCones:
    """Built once for channels of this shape. It is free of units, and stacks real and imaginary parts."""

    def __init__(self, users: int, antennas: int) -> None:
        self.rows = cp.Parameter((2 * users, 2 * antennas))
        self.coupling, self.cost = cp.Parameter((2 * users, users)), cp.Parameter((1, users), nonneg=True)
        self.beams, heard = cp.Variable((2 * antennas, users)), cp.Variable((2 * users, users))
        leaked = cp.multiply(self.coupling, heard)
        unwanted = cp.hstack([leaked[:users], leaked[users:], np.ones((users, 1))])
        rules = [heard == self.rows @ self.beams, cp.SOC(cp.diag(heard[:users]), unwanted, axis=1)]
        power = cp.sum(cp.multiply(self.cost, cp.square(self.beams)))
        self.problem = cp.Problem(cp.Minimize(power), rules)

    def __call__(self, cell: Data, **options: object) -> np.ndarray:
        scaled, unit, _ = least_power_units(cell)
        rows, coupling = scaled["rows"], np.sqrt(cell["target"]) * (scaled["coupling"] - np.eye(unit.size))
        self.rows.value = np.block([[rows.real, -rows.imag], [rows.imag, rows.real]])
        self.coupling.value, self.cost.value = np.vstack([coupling, coupling]), scaled["cost"][None]
        self.problem.solve(**options)
        re, im = np.split(self.beams.value, 2)
        return (re + 1j * im) * unit
