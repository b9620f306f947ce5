"""A short notation for x86's instructions, in Intel's order, with a capital letter for each operand.

| S D X Y Z | a vector register, of which 4, 8, 16, 32 or 64 bytes count |
| B W E R   | a general register: 1, 2, 4 or 8 bytes                      |
| K         | a mask register, with a bit for each lane                   |
| =X        | the result                                                  |
| ^X        | the same, where the zeros in the rest of the register count |
| +X        | an operand whose register becomes the result                |
| X?        | an operand that may be in memory                            |
| X*        | the same, or one number in memory for all lanes             |
| @X        | so many bytes at an address; a bare @ is the address itself |

A semicolon parts several instructions that go together. They write the result last, and may change `rax`.
"""

import re
from functools import lru_cache

VECTOR, GENERAL, MASK = "vector", "general", "mask"
"""The banks of registers."""
BYTES = {"S": 4, "D": 8, "X": 16, "Y": 32, "Z": 64, "B": 1, "W": 2, "E": 4, "R": 8, "K": 2}
BANKS = dict.fromkeys("SDXYZ", VECTOR) | dict.fromkeys("BWER", GENERAL) | {"K": MASK}
_NUMBERED = range(8, 16)
NAMES = {
    **{
        letter: tuple(f"{kind}mm{k}" for k in range(32))
        for letter, kind in zip("SDXYZ", "xxxyz", strict=True)
    },
    "B": ("cl", "dl", "sil", "dil", *(f"r{k}b" for k in _NUMBERED)),
    "W": ("cx", "dx", "si", "di", *(f"r{k}w" for k in _NUMBERED)),
    "E": ("ecx", "edx", "esi", "edi", *(f"r{k}d" for k in _NUMBERED)),
    "R": ("rcx", "rdx", "rsi", "rdi", *(f"r{k}" for k in _NUMBERED)),
    "K": tuple(f"k{k}" for k in range(1, 8)),
}
"""The registers that values may have. `rbx` points to the workspace, `rsp` to the variables, and `rbp` to the
arguments."""
_WHOLE = {letter: letter for letter in "XYZK"} | dict.fromkeys("SD", "X") | dict.fromkeys("BWER", "R")
_SIZES = {1: "byte", 2: "word", 4: "dword", 8: "qword", 16: "xmmword", 32: "ymmword", 64: "zmmword"}
POINTS_TO = {letter: f"{_SIZES[size]} ptr " for letter, size in BYTES.items()}
_OPERAND = re.compile(r"([=^+@]?)([SDXYZBWERK])([?*]?)|@")


class Unsupported(Exception):
    """The kernel has something that is left to LLVM."""


@lru_cache(maxsize=256)
def part(size: int) -> str:
    """The least part of a vector register that holds so many bytes."""
    for letter in "SDXYZ":
        if size <= BYTES[letter]:
            return letter
    raise Unsupported(f"a vector of {size} bytes")


def whole(size: int) -> str:
    """The least register that does."""
    return part(max(size, 16))


class Form:
    """Attributes:
    pattern: its text, to be formatted with the result's name and then the operands'.
    result, kept: the letter of its result, if it has one, and of what must be moved to keep that.
    letters: those of the operands, with "@" for an address.
    tied, in_memory: the position of the operand with a + and of the one with a ? or a *; or −1.
    """

    def __init__(self, text: str) -> None:
        self.text, self.result, self.kept, self.tied, self.in_memory = text, "", "", -1, -1
        self.letters: list[str] = []
        self.mnemonic, self.calls, self.spreads = text.partition(" ")[0], "call " in text, "*" in text
        self.pattern = _OPERAND.sub(self._field, text.replace("{", "{{").replace("}", "}}")).replace(
            "; ", "\n"
        )
        self.bank = BANKS.get(self.result, "")
        self.banks, self.has_address = [BANKS.get(letter) for letter in self.letters], "@" in self.letters

    def _field(self, match: re.Match[str]) -> str:
        mark, letter, in_memory = match.groups()
        position = len(self.letters)
        if mark in ("=", "^", "+"):
            self.result, self.kept = letter, "Z" if mark == "^" else _WHOLE[letter]
        if mark in ("=", "^"):
            return "{0}"
        self.tied, self.in_memory = (
            position if mark == "+" else self.tied,
            position if in_memory else self.in_memory,
        )
        self.letters.append("@" if mark in ("@", None) else letter)
        return "{0}" if mark == "+" else f"{POINTS_TO[letter] if mark == '@' else ''}{{{position + 1}}}"


form = lru_cache(maxsize=8192)(Form)


@lru_cache(maxsize=1024)
def in_all_lanes(address: str, size: int, letter: str) -> str:
    """An operand with a *, as one number of this size."""
    return f"{POINTS_TO[part(size)]}{address}{{1to{BYTES[letter] // size}}}"


@lru_cache(maxsize=1024)
def reading_memory(plain: Form, spread: int) -> Form:
    """The form whose operand with a ? or a * is an address: of all lanes, or of `spread` bytes for each."""
    letter = plain.letters[plain.in_memory]
    return form(
        re.sub(r"[A-Z][?*]", in_all_lanes("@", spread, letter) if spread else f"@{letter}", plain.text)
    )
