"""What conveniences cost: a user's own model, one solve, many starts, derivatives; and the floor."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fpjax as fp
from benchmarks.cases import CASES, ours
from benchmarks.peers import PEERS
from benchmarks.timing import median_time, timed
from fpjax.apps import secrecy
from fpjax.model.numerics import log1p


def _ratio(slow: Any, fast: Any, repeats: int = 7) -> float:
    """The median ratio of two calls' times, taken in turns so that both see the same machine."""
    calls = [lambda call=call: jax.block_until_ready(call()) for call in (slow, fast)]
    for call in calls:
        call()
    return float(np.median([timed(calls[0])[0] / timed(calls[1])[0] for _ in range(repeats)]))


def _users_model(p: jax.Array, net: dict[str, Any]) -> fp.Expression:
    def sinr(gain: jax.Array, noise: float) -> fp.Expression:
        signal = jnp.diagonal(gain) * p[: len(gain)]
        return fp.ratio(signal, gain @ p - signal + noise)

    return fp.log1p(sinr(net["gain"], net["noise"])) - fp.log1p(sinr(net["eve_gain"], net["eve_noise"]))


def own_model(name: str) -> float:
    """The time of the model written with `fp.ratio`, over that of `apps.secrecy`."""
    work = CASES[name].make(CASES[name].draws // 2)
    solve = partial(
        fp.maximize_batch, _users_model, work.x0[0], work.kwargs, over=fp.Box(0, work.kwargs["p_max"])
    )
    if abs(float(solve().value.mean() / ours(work).value.mean()) / np.log(2) - 1) > 1e-3:
        raise AssertionError("The two models differ.")
    return _ratio(solve, partial(ours, work, starts=1))


def one_solve() -> dict[str, float]:
    """Mean seconds for one draw at a time at L=5, ours warm and with its result read back."""
    work = CASES["secure-5"].make(500)
    draws = [
        {**work.kwargs, "gain": gain, "eve_gain": eve_gain}
        for gain, eve_gain in zip(work.kwargs["gain"], work.kwargs["eve_gain"], strict=True)
    ]

    def each() -> list[np.ndarray]:
        return [np.asarray(secrecy.solve(**draw, starts=1).x) for draw in draws]

    compile_seconds = timed(lambda: secrecy.solve(**draws[0], starts=1).x.block_until_ready())[0]
    mine, theirs = (median_time(call) / len(draws) for call in (each, partial(PEERS["scipy"], work)))
    return {"fpjax": mine, "scipy": theirs, "compile": compile_seconds}


def auto_starts() -> float:
    """The time with `starts="auto"` over that with one start, at L=20."""
    work = CASES["secure-20"].make(8000)
    return _ratio(partial(ours, work, starts="auto"), partial(ours, work, starts=1), 5)


def gradients(name: str) -> dict[str, float]:
    """The time of a batched gradient in the gains over that of the solve, both under `jit`."""
    kwargs = CASES[name].make(CASES[name].draws // 10).kwargs
    gains = jax.device_put((kwargs.pop("gain"), kwargs.pop("eve_gain")))

    def solve(gain: jax.Array, eve_gain: jax.Array) -> secrecy.Result:
        return secrecy.solve(gain, eve_gain, **kwargs, starts=1)

    plain = partial(jax.jit(solve), *gains)
    losses = {"value": lambda *g: solve(*g).value.mean(), "x": lambda *g: (solve(*g).x ** 2).mean()}
    return {key: _ratio(partial(jax.jit(jax.grad(loss)), *gains), plain) for key, loss in losses.items()}


def bare_evaluation(name: str) -> float:
    """Seconds for one objective and gradient, hand-written, in cache, in the best of several layouts."""
    kwargs = CASES[name].make(64).kwargs
    gain = np.concatenate([kwargs["gain"], kwargs["eve_gain"]], axis=1)
    rows, links = gain.shape[1:]
    own, sign = gain[:, range(rows), np.arange(rows) % links], np.where(np.arange(rows) < links, 1.0, -1)
    repeats = max(20, 40_000 // links**2)

    def climb(gain: jax.Array, own: jax.Array, last: bool) -> jax.Array:
        def step(_: int, q: jax.Array) -> jax.Array:
            axis = 0 if last else 1
            noise = 1 + ((gain * q[None]).sum(1) if last else jnp.einsum("dij,dj->di", gain, q))
            signal = own * jnp.concatenate([q, jax.lax.slice_in_dim(q, 0, rows - links, axis=axis)], axis)
            weight, sinr = jnp.expand_dims(sign, 1 - axis), signal / noise
            pull = weight / (signal + noise)
            harm = (
                (gain * (pull * sinr)[:, None]).sum(0)
                if last
                else jnp.einsum("dij,di->dj", gain, pull * sinr)
            )
            value = (weight * log1p(sinr)).sum(axis, keepdims=True)
            return q + 1e-12 * (jax.lax.slice_in_dim(pull * own, 0, links, axis=axis) - harm + value)

        return jax.lax.fori_loop(
            0, repeats, step, jnp.ones((links, own.shape[1]) if last else (len(own), links))
        )

    best = np.inf
    for width, last in ((64, True), (16, False), (2, False)):
        arrays = jax.device_put([np.moveaxis(a[:width], 0, -1 if last else 0) for a in (gain, own)])
        call = partial(jax.jit(partial(climb, last=last)), *arrays)
        call()
        best = min(best, median_time(lambda call=call: call().block_until_ready(), 0.2) / (width * repeats))
    return best


def device() -> str:
    return jax.devices()[0].device_kind
