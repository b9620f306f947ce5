"""The transforms of fractional programming, as pure functions that `jit`, `vmap` and `grad` accept."""

from fpjax.transforms.expressions import surrogate
from fpjax.transforms.matrix import matrix_inverse_quadratic, matrix_lagrangian_dual, matrix_quadratic
from fpjax.transforms.scalar import dinkelbach, inverse_quadratic, lagrangian_dual, quadratic, unified

__all__ = [
    "dinkelbach",
    "inverse_quadratic",
    "lagrangian_dual",
    "matrix_inverse_quadratic",
    "matrix_lagrangian_dual",
    "matrix_quadratic",
    "quadratic",
    "surrogate",
    "unified",
]
