"""The kernel in assembly language computes what LLVM's does, to the bit.

No product here meets a sum unless both are exact, since the two may round such a pair differently.
"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from runtime.test_kernel import as_kernel

from fpjax.runtime.backends.cpu import machine

pytestmark = pytest.mark.skipif(not machine.writes_assembly(), reason="it needs Linux and AVX-512")

NUMBERS = "f8", "f4", "i8", "i4", "u8", "u4"
AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.5, 1e30, -1e30, np.inf, -np.inf, np.nan, -np.nan, 7.0]


def by_both(monkeypatch, program, *arrays, in_assembly=True):
    texts, found, module = [], [], machine._module
    with monkeypatch.context() as patch:
        patch.setattr(machine, "_module", lambda *given: texts.append(module(*given)) or texts[-1])
        for own in (True, False):
            patch.setattr(machine, "writes_assembly", lambda own=own: own)
            found.append(jax.tree.leaves(jax.device_get(as_kernel(program)(*arrays))))
    assert [text.startswith("module asm") for text, _ in texts] == [in_assembly, False]
    for index, (ours, theirs) in enumerate(zip(*found, strict=True)):
        np.testing.assert_array_equal(ours, theirs, f"result {index}")
        if ours.dtype.kind == "f":
            signs = (np.signbit(each) & ~np.isnan(each) for each in (ours, theirs))
            np.testing.assert_array_equal(*signs, f"the signs of result {index}")
    return found[0]


def sample(rng, dtype, shape):
    kind = np.dtype(dtype).kind
    if kind == "b":
        return rng.random(shape) < 0.5
    if kind == "f":
        return np.asarray(rng.choice(AWKWARD, shape), dtype)
    info = np.iinfo(dtype)
    return np.asarray(
        rng.choice(np.array([0, 1, 2, 5, 31, 63, info.max, info.min, info.max // 3], dtype), shape)
    )


def operations(x, y):
    """Each on two arrays, and with a number on either side."""
    kind = x.dtype.kind
    binary = [lax.max, lax.min, lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]
    binary += [lax.add, lax.sub, lax.mul, lax.div, lax.rem] * (kind != "b")
    binary += [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor] * (kind != "f")
    binary += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic] * (kind in "iu")
    binary += [lax.atan2, jnp.copysign] * (kind == "f")
    numbers = np.array([0, 3, -1] + [-0.0, np.nan] * (kind == "f")).astype("i8" if kind != "f" else "f8")
    pairs = [(x, y), *(pair for n in numbers.astype(x.dtype) for pair in ((x, n), (n, x)))]
    found = [each(*pair) for each in binary for pair in pairs]
    found += [x.astype(dtype) for dtype in (*NUMBERS, "?")]
    found += [jnp.where(mask, *pair) for mask in (x < y, ~(x < y), (x < y).any()) for pair in pairs[:3]]
    if kind == "f":
        found += [
            each(x) for each in (jnp.abs, jnp.negative, jnp.sqrt, jnp.floor, jnp.ceil, jnp.round, lax.round)
        ]
        found += [-x / y, x / -y, -x + y, x - -y, -x - y, jnp.abs(-x), jnp.where(x > 0, x / y, 0)]
    reductions = [jnp.max, jnp.min, jnp.any, jnp.all] + [
        partial(each, dtype=x.dtype) for each in (jnp.sum, jnp.prod)
    ]
    return found + [each(x) for each in reductions[: 4 if kind == "b" else None]]


@pytest.mark.parametrize("dtype", [*NUMBERS, "?"])
def test_every_operation_at_every_size_of_register(monkeypatch, dtype):
    rng = np.random.default_rng(0)
    pairs = [[sample(rng, dtype, shape) for _ in range(2)] for shape in [(), (2,), (3,), (7,), (29,)]]
    by_both(monkeypatch, lambda *pairs: [operations(*pair) for pair in pairs], *pairs)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "?"])
def test_lanes_of_small_arrays_in_every_order(monkeypatch, dtype):
    """These stay in registers, so they are shifted, mixed and spread there."""

    def program(x, y):
        found = []
        for first, second in itertools.combinations_with_replacement([1, 2, 3, 5, 8], 2):
            one, other = jnp.maximum(x[:first], y[:first]), jnp.minimum(x[-second:], y[:second])
            joined = jnp.concatenate([one, other[0][None], other])
            parts = joined[1:], joined[::-1], joined[::2], jnp.pad(other, (first, 1)), jnp.tile(one, 2)
            found += [jnp.maximum(each, each[-1]) for each in parts]
        return found

    rng = np.random.default_rng(1)
    by_both(monkeypatch, program, *(rng.integers(0, 2 if dtype == "?" else 99, (2, 9)).astype(dtype)))


EXACT = [
    lambda x, y, z, mask: jnp.clip(x * y - z, -9, 9),
    lambda x, y, z, mask: jnp.clip(z - -x * y[:, :1], -9, 9),
    lambda x, y, z, mask: jnp.where(mask, jnp.maximum(x, y), z),
    lambda x, y, z, mask: jnp.where(~mask & (x < y), x * y, 0) % 5,
    lambda x, y, z, mask: jnp.round(4 * jnp.sin(x)),
    lambda x, y, z, mask: jnp.clip(-y + z[:1], -9, 9),
    lambda x, y, z, mask: (x.astype("i4") // 2 + mask).astype(x.dtype),
    lambda x, y, z, mask: jnp.take_along_axis(x, jnp.abs(y).astype("i4") % y.shape[1], 1),
]


def crowded(seed):
    """A program that needs more registers of each bank than there are, within loops and around calls."""
    plan = np.random.default_rng(seed)
    rows, columns, dtype = (
        plan.choice([1, 3, 40]),
        plan.choice([1, 2, 5, 8, 11, 37]),
        plan.choice(["f8", "f4"]),
    )
    count = plan.choice([4, 15, 45])
    arrays = [plan.integers(-3, 4, (rows, columns + k % 7)).astype(dtype) for k in range(count)]

    def program(*given):
        rng = np.random.default_rng(seed)
        values = [each[:, :columns] for each in given]
        masks = [each > 0 for each in values[:12]]
        for _ in range(3 * count):
            x, y, z = (values[k] for k in rng.integers(len(values), size=3))
            values.append(rng.choice(EXACT)(x, y, z, mask := masks[rng.integers(len(masks))]))
            masks.append((values[-1] > y) ^ mask)
        axis = [0, 1, None][seed % 3]
        sums = [[jnp.sum, jnp.max][k % 2](each, axis) for k, each in enumerate(values[-count:])]
        return sums, [each.any(axis) for each in masks[-count:]], values[-3:], values[count]

    return program, arrays


@pytest.mark.parametrize("seed", range(12))
def test_more_values_than_registers(monkeypatch, seed):
    program, arrays = crowded(seed)
    found = by_both(monkeypatch, program, *arrays)
    if len(arrays) < 10:
        for ours, theirs in zip(found, jax.tree.leaves(jax.jit(program)(*arrays)), strict=True):
            np.testing.assert_array_equal(ours, theirs)


LEFT_TO_LLVM = [
    lax.population_count,
    lambda x: x.astype("i1") * 3,
    lambda x: x.astype("u2").sum(),
    lambda x: jnp.where(x[1] > 0, np.int8(-1), np.int8(1)) * 2.5,
    lambda x: x[:3] + lax.rem(np.int16([10, 20, 30]), np.int16(7)),
]


@pytest.mark.parametrize("program", LEFT_TO_LLVM)
def test_what_has_no_instruction_here_is_left_to_llvm(monkeypatch, program):
    x = np.arange(0, 190, 10, dtype="i4")
    (found,) = by_both(monkeypatch, program, x, in_assembly=False)
    np.testing.assert_array_equal(found, program(jnp.asarray(x)))


def test_a_number_that_was_spread_is_narrowed_after_a_call(monkeypatch):
    def program(n, x):
        joined = jnp.concatenate([jnp.full(3, n), n[None] + 1])
        return (4 * jnp.sin(x)).astype("i4") - joined[0].astype("i4")

    assert by_both(monkeypatch, program, np.int64(5), np.float64(1)) == [-2]


def test_a_product_is_rounded_alike_wherever_it_is_used(monkeypatch):
    x, y = np.random.default_rng(0).random((2, 11))
    assert not by_both(monkeypatch, lambda x, y: x * y + jnp.maximum(-(x * y), 0), -x, y)[0].any()


def test_an_array_too_long_for_an_offset_is_left_to_llvm(monkeypatch):
    texts, module = [], machine._module
    monkeypatch.setattr(machine, "_module", lambda *given: texts.append(module(*given)) or texts[-1])
    for program in (lambda x: x[-1] + 1, jnp.sum, lambda x: jnp.cumsum(x)[:: 2**20]):
        as_kernel(program).lower(jax.ShapeDtypeStruct((2**31,), "f4"))
        assert not texts.pop()[0].startswith("module asm")


def test_one_register_under_several_types_and_widths(monkeypatch):
    def program(x, n):
        flag, masks = n > 0, jnp.concatenate([x > 3, x < 1])
        return (
            [jnp.where(flag, x, 0) + flag, x + n, x.astype("i4") + n.astype("i4"), x * n],
            jnp.where(~masks[:3], masks[5:8], x[:3] > 1),
            masks,
        )

    arrays = np.arange(5), np.int64(2**33 + 1)
    found = by_both(monkeypatch, program, *arrays)
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(program)(*arrays)), strict=True):
        np.testing.assert_array_equal(ours, theirs)
