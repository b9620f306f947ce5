"""The paper's step, the minimiser of the surrogate Σₘ 1/(strengthₘ·Qₘ), without its semidefinite program.

With the filters y held, Qₘ = 2·Re(rewardₘᴴsₘ) − constantₘ − Σⱼ coupling²·|yₘᴴuⱼ|² is concave as it stands.
At the minimiser each radar maximises its part of Σₘ Qₘ/(strengthₘ·levelₘ²), with levelₘ = Qₘ. That is a ridge
regression whose ridge meets the power limit. So two numbers a radar remain, and Newton steps find them.
"""

import jax.numpy as jnp
from jax import Array, lax

from fpjax.apps.radar import _nulling
from fpjax.apps.radar._scene import Scene, others, outgoing

MOST_PASSES = 300


def _inner(left: Array, right: Array) -> Array:
    return (left.conj() * right).real.sum(tuple(range(1, left.ndim)))


def lifted_step(scene: Scene, anchor: Array) -> Array:
    """The next modes."""
    filters, reward = scene.reward(anchor)
    constant = _inner(filters, filters) + scene.across * _inner(anchor[:, 0], anchor[:, 0])
    eps = jnp.finfo(scene.dtype).eps
    least_ridge = eps**0.5 * jnp.sqrt(_inner(reward, reward))

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        passes, _, _, level, ridge = state
        weight = (lax.rsqrt(scene.strength) / level)[:, None]
        scale = outgoing(scene.coupling) / (weight * jnp.sqrt(ridge)[:, None])
        victims = scale[..., None] * others(weight * filters)
        pair = victims.real, victims.imag
        beam = lax.complex(*_nulling.filters((reward[:, 0].real, reward[:, 0].imag), pair))
        modes = jnp.stack([beam, reward[:, 1]], 1) / ridge[:, None, None]

        # Newton's method on 1/‖modes‖, which is nearly linear in the ridge.
        power = _inner(modes, modes)
        yielding = _nulling.surviving((beam.real, beam.imag), pair) + _inner(reward[:, 1], reward[:, 1])
        growth = 1 + (jnp.sqrt(power) - 1) * power * ridge**2 / yielding
        next_ridge = jnp.maximum(ridge * jnp.maximum(growth, 0.1), least_ridge)
        held_back = jnp.maximum(1 - ridge * power / _inner(reward, modes), 0)
        modes /= jnp.sqrt(jnp.maximum(power, 1))[:, None, None]

        # The same on log(spent/earned). At most, a leak grows as level⁴ and the earnings fall as level².
        leaks = scene.coupling * (filters.conj()[:, None] * others(modes[:, 0])).sum(-1)
        leak, earned = _inner(leaks, leaks), 2 * _inner(reward, modes)
        spent = level + constant + leak
        change = jnp.log(earned / spent) * spent / (level + 4 * leak + 2 * held_back * earned)
        error = jnp.maximum(jnp.abs(change), jnp.abs(next_ridge / ridge - 1)).max()
        return passes + 1, error, modes, level * jnp.exp(jnp.clip(change, -0.5, 0.5)), next_ridge

    level = _inner(reward, anchor)
    first: tuple[Array, ...] = jnp.int32(0), jnp.ones((), scene.dtype), anchor, level, level
    return lax.while_loop(lambda state: (state[0] < MOST_PASSES) & (state[1] > eps**0.6), improve, first)[2]
