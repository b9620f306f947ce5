"""What is known of each of JAX's primitive operations. Every pass over a graph asks this one table.

An operation that is not listed has no traits, and each pass then assumes the worst of it.
"""

from enum import Flag, auto


class Trait(Flag):
    NONE = 0
    ELEMENTWISE = auto()
    """Each element of the result comes from the same element of each operand."""
    REDUCTION = auto()
    """It combines the elements along the parameter `axes`."""
    LINEAR = auto()
    """It is linear in all its floating operands together, for given indices and masks."""
    MERGES = auto()
    """It adds or joins several operands."""
    PRODUCT = auto()
    """It multiplies or divides by an operand, or by a fixed matrix."""
    EXACT = auto()
    """It never rounds."""
    ACCUMULATES = auto()
    """It rounds on the way, which is as if its operands had been rounded."""
    ROOT = auto()
    """Its slope may be infinite where its value is finite, as that of √x is at zero."""
    POLE = auto()
    """Its value is infinite at zero."""
    WAVE = auto()
    """Of a complex number, it is periodic."""
    KINK = auto()
    """It is continuous, but its slope jumps."""
    STEPS = auto()
    """It is constant between jumps, so its derivative says nothing."""
    FACTORISATION = auto()
    """On a CPU, XLA hands it to LAPACK."""
    CALL = auto()
    """It only calls the function that it holds."""
    OWN_RULE = auto()
    """A call that must stay whole for as long as it may be differentiated."""


_T = Trait
_GROUPS = {
    "abs clamp max min": _T.ELEMENTWISE | _T.EXACT | _T.KINK,
    "stop_gradient": _T.ELEMENTWISE | _T.EXACT,
    "add add_any sub": _T.ELEMENTWISE | _T.LINEAR | _T.MERGES,
    "complex conj convert_element_type copy imag neg real select_n": _T.ELEMENTWISE | _T.LINEAR | _T.EXACT,
    "div mul": _T.ELEMENTWISE | _T.PRODUCT,
    "acos acosh asin cbrt sqrt": _T.ELEMENTWISE | _T.ROOT,
    "pow": _T.ELEMENTWISE | _T.ROOT | _T.WAVE,
    "log log2 rsqrt": _T.ELEMENTWISE | _T.POLE,
    "cos exp exp2 expm1 sin": _T.ELEMENTWISE | _T.WAVE,
    "ceil eq floor ge gt is_finite le lt ne round sign": _T.ELEMENTWISE | _T.STEPS,
    "and not or population_count shift_left shift_right_arithmetic shift_right_logical xor": _T.ELEMENTWISE,
    "asinh atan atan2 atanh cosh erf erfc integer_pow log1p logistic one_minus_square": _T.ELEMENTWISE,
    "fmuladd polynomial rem sinh square tan tanh": _T.ELEMENTWISE,
    "reduce_and reduce_or reduce_prod": _T.REDUCTION,
    "reduce_max reduce_min": _T.REDUCTION | _T.EXACT | _T.KINK,
    "reduce_sum": _T.REDUCTION | _T.LINEAR | _T.ACCUMULATES,
    "argmax argmin": _T.STEPS,
    "cumsum": _T.LINEAR | _T.ACCUMULATES,
    "broadcast_in_dim dynamic_slice gather pad reshape rev slice split squeeze tile": _T.LINEAR | _T.EXACT,
    "transpose unstack": _T.LINEAR | _T.EXACT,
    "concatenate dynamic_update_slice scatter stack": _T.LINEAR | _T.MERGES | _T.EXACT,
    "scatter-add": _T.LINEAR | _T.MERGES | _T.ACCUMULATES,
    "cummax cummin sort top_k": _T.EXACT | _T.KINK,
    "conv_general_dilated custom_linear_solve dot_general fft": _T.PRODUCT | _T.ACCUMULATES,
    "triangular_solve": _T.PRODUCT | _T.ACCUMULATES | _T.FACTORISATION,
    "cholesky eig eigh geqrf lu qr svd": _T.ACCUMULATES | _T.FACTORISATION,
    "while": _T.ACCUMULATES,
    "call closed_call eval_jaxpr jit unopened_call": _T.CALL,
    "checkpoint custom_jvp_call custom_vjp_call remat2": _T.CALL | _T.OWN_RULE,
}
TRAITS = {name: traits for names, traits in _GROUPS.items() for name in names.split()}
