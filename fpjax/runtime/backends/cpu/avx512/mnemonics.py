"""The operations that are one instruction, in the notation of `forms`. None stands for any other."""

from functools import lru_cache

import numpy as np

from fpjax.runtime.backends.cpu.avx512.builder import general
from fpjax.runtime.backends.cpu.avx512.forms import part, whole
from fpjax.runtime.backends.kernel.folding import COMPARISONS

FLAGS = {
    "eq": ("e", "e"), "ne": ("ne", "ne"), "lt": ("l", "b"), "le": ("le", "be"), "gt": ("g", "a"),
    "ge": ("ge", "ae"),
}  # fmt: skip
"""For signed integers, and unsigned ones."""
NEGATIONS = "vxorpd", "vxorps"
SHIFTS = {"shl": "shlx", "lshr": "shrx", "ashr": "sarx"}
_OF_FLOATS = {"eq": 0, "lt": 1, "le": 2, "ne": 4, "ge": 13, "gt": 14}
_OF_INTEGERS = _OF_FLOATS | {"ge": 5, "gt": 6}
"""The code of each comparison. Its opposite differs in the bit of 4."""
_ROUNDINGS = {"roundeven": 8, "floor": 9, "ceil": 10}
_ON_VECTORS = {"mul": "mull", "shl": "sllv", "lshr": "srlv", "ashr": "srav"} | {
    name: name for name in ("add", "sub", "and", "or", "xor")
}


def packed(dtype: np.dtype) -> str:
    return "pd" if dtype.itemsize == 8 else "ps"


def lane_of(dtype: np.dtype) -> str:
    return "q" if dtype.itemsize == 8 else "d"


@lru_cache(maxsize=2048)
def on_floats(name: str, dtype: np.dtype, width: int) -> str | None:
    letter = whole(width * dtype.itemsize)
    kind, last = (
        (packed(dtype), f"{letter}*") if width > 1 else (f"s{packed(dtype)[1]}", f"{part(dtype.itemsize)}?")
    )
    if name in ("add", "sub", "mul", "div", "greater", "lesser"):
        mnemonic = {"greater": "max", "lesser": "min"}.get(name, name)
        return f"v{mnemonic}{kind} ={letter},{letter},{last}"
    if name in COMPARISONS:
        return f"vcmp{kind} =K,{letter},{last},{_OF_FLOATS[name]}"
    if name in _ROUNDINGS:
        return f"vrndscale{packed(dtype)} ={letter},{letter}*,{_ROUNDINGS[name]}"
    return f"vsqrt{kind} ={letter},{last}" if name == "sqrt" and width > 1 else None


@lru_cache(maxsize=2048)
def on_integers(name: str, dtype: np.dtype, width: int, shift: int | None) -> str | None:
    letter, lane, unsigned = whole(width * dtype.itemsize), lane_of(dtype), dtype.kind == "u"
    if name in COMPARISONS:
        return f"vpcmp{'u' * unsigned}{lane} =K,{letter},{letter}*,{_OF_INTEGERS[name]}"
    if shift is not None:
        return f"vp{_ON_VECTORS[name][:3]}{lane} ={letter},{letter}*,{shift}"
    mnemonic = name + "su"[unsigned] if name in ("max", "min") else _ON_VECTORS.get(name)
    return mnemonic and f"vp{mnemonic}{lane} ={letter},{letter},{letter}*"


@lru_cache(maxsize=2048)
def on_scalars(name: str, dtype: np.dtype, number: int | None) -> str | None:
    """With this number as the second operand, if there is one."""
    own = general(dtype)
    last = f"{own}?" if number is None else number
    if name in COMPARISONS:
        return f"cmp {own},{last}; set{FLAGS[name][dtype.kind == 'u']} al; movzx =E,al"
    if name in SHIFTS:
        return f"{SHIFTS[name]} ={own},{own}?,{own}"
    if name == "mul":
        return f"imul +{own},{last}" if number is None else f"imul ={own},{own}?,{number}"
    return f"{name} +{own},{last}" if name in _ON_VECTORS else None


@lru_cache(maxsize=1024)
def conversion(old: np.dtype, new: np.dtype, width: int) -> str:
    """Between vectors of numbers."""
    size = max(width, 16 // max(old.itemsize, new.itemsize))
    given, made = part(size * old.itemsize), part(size * new.itemsize)
    if "f" not in (old.kind, new.kind):
        widens = f"vpmov{'s' if old.kind == 'i' else 'z'}xdq ={made},{given}?"
        return widens if new.itemsize == 8 else f"vpmovqd ={made},{given}"
    names = [packed(t) if t.kind == "f" else f"{'u' * (t.kind == 'u')}{lane_of(t)}q" for t in (old, new)]
    return f"vcvt{'t' * (new.kind != 'f')}{names[0]}2{names[1]} ={made},{given}?"
