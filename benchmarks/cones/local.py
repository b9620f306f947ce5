"""Models with many local optima, each beside its usual method. Values are in bits, and more is better."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

import fpjax as fp
from benchmarks.cones.models import fading
from examples import antenna_selection

Outcome = tuple[fp.Solution, list[float]]


def worst_case_rate(random: np.random.Generator, count: int) -> Outcome:
    """3 links with 4 antennas and channel errors in balls. The peer is SLSQP, on ever less rounded moduli."""
    channels, errors = fading(random, count, 3, 3, 4), np.resize([0.1, 0.3], count)
    direct = np.einsum("diin->din", channels)
    starts = np.sqrt(2) * direct / np.linalg.norm(direct, axis=-1, keepdims=True)

    def sinr(gains: Array, margins: Array) -> fp.Expression:
        worst = ((1 - np.eye(3)) * (gains + margins) ** 2).sum(1)
        return fp.ratio(jnp.maximum(jnp.diagonal(gains) - margins, 0) ** 2, worst + 0.05)

    def rate(beams: Array, link: Any) -> fp.Expression:
        gains = jnp.abs(jnp.einsum("ijn,jn->ij", link[0].conj(), beams))
        return fp.log2(1 + sinr(gains, link[1] * jnp.linalg.norm(beams, axis=1)))

    @jax.jit
    @jax.value_and_grad
    def loss(parts: Array, channel: Array, error: float, radius: float) -> Array:
        heard = jnp.einsum("ijn,jn->ij", channel.conj(), parts.reshape(3, 4, 2) @ np.array([1, 1j]))
        gains, lengths = heard.real**2 + heard.imag**2, (parts.reshape(3, 8) ** 2).sum(1)
        return -jnp.log2(
            1 + fp.evaluate(sinr(jnp.sqrt(gains + radius**2), error * jnp.sqrt(lengths + radius**2)))
        ).sum()

    def smoothed(channel: np.ndarray, error: float, start: np.ndarray) -> float:
        parts = np.stack([start.real, start.imag], -1).ravel()
        power = {"type": "ineq", "fun": lambda parts: 2 - (parts.reshape(3, 8) ** 2).sum(1)}
        for radius in (1e-1, 1e-2, 1e-3, 1e-4, 1e-6):
            parts = optimize.minimize(
                lambda *all_: jax.device_get(loss(*all_)),
                parts,
                (channel, error, radius),
                "SLSQP",
                jac=True,
                constraints=power,
                options={"maxiter": 300, "ftol": 1e-12},
            ).x
        rows = parts.reshape(3, 8)
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True) / np.sqrt(2), 1)
        return -float(loss(rows.ravel(), channel, error, 0.0)[0])

    found = fp.maximize_batch(rate, starts, (channels, errors), over=fp.Ball(np.sqrt(2), axis=1), x0_axis=0)
    return found, list(map(smoothed, channels, errors, starts))


def _greedy_with_swaps(channel: np.ndarray, chains: int) -> float:
    outer = 1e11 * channel.conj()[:, :, None] * channel[:, None]

    def best_beside(chosen: list[int]) -> tuple[float, list[int]]:
        values = np.linalg.slogdet(np.eye(4) + outer[chosen].sum(0) + outer)[1] / np.log(2)
        values[chosen] = -np.inf
        return values.max(), [*chosen, int(values.argmax())]

    value, chosen = 0.0, list[int]()
    while len(chosen) < chains:
        value, chosen = best_beside(chosen)
    while (swap := max(best_beside(chosen[:i] + chosen[i + 1 :]) for i in range(chains)))[0] > value + 1e-12:
        value, chosen = swap
    return value


def six_of_300(random: np.random.Generator, count: int, **spelling: Any) -> Outcome:
    links = {"channel": 1e-5 * fading(random, count, 300, 4), "power": 0.01, "noise": 1e-13}
    found = fp.maximize_batch(antenna_selection.objective, np.full(300, 0.02), links, **spelling)
    return found, [_greedy_with_swaps(channel, 6) for channel in links["channel"]]


def _relax_and_round(snr: np.ndarray, floor: float) -> float:
    """Time sharing, each subcarrier to its greatest share, and the best powers then; NaN if none serve."""

    def best(shares: Any, rules: list[Any]) -> float:
        powers = cp.Variable(snr.shape, nonneg=True)
        rates = -cp.rel_entr(shares, shares + cp.multiply(snr, powers)) / np.log(2)
        problem = cp.Problem(
            cp.Maximize(cp.sum(rates)), [*rules, cp.sum(powers) <= 1, cp.sum(rates, 0) >= floor]
        )
        return problem.solve(cp.CLARABEL)

    shares = cp.Variable(snr.shape, nonneg=True)
    if not np.isfinite(best(shares, [cp.sum(shares, 1) == 1])):
        return np.nan
    chosen, powers = np.eye(snr.shape[1])[np.argmax(shares.value, 1)], cp.Variable(len(snr), nonneg=True)
    rates = cp.log1p(cp.multiply((chosen * snr).sum(1), powers)) / np.log(2)
    value = cp.Problem(cp.Maximize(cp.sum(rates)), [cp.sum(powers) <= 1, rates @ chosen >= floor]).solve(
        cp.CLARABEL
    )
    return value if np.isfinite(value) else np.nan


def ofdma(random: np.random.Generator, count: int) -> Outcome:
    """4 users on 32 subcarriers, with gains 23 dB apart and floors of 4.8 bits."""
    snrs = 10 ** np.linspace(3, 0.7, 4) * random.exponential(size=(count, 32, 4))

    def rates(x: Any, snr: Array) -> fp.Expression:
        return x["owner"] * fp.log2(1 + fp.ratio(x["power"][:, None] * snr, 1.0))

    start = {"owner": np.full((32, 4), 0.25), "power": np.full(32, 1 / 32)}
    sets = {"owner": fp.Assignment(), "power": fp.Budget(1.0)}
    found = fp.maximize_batch(
        rates, start, snrs, over=sets, subject_to=lambda *both: rates(*both).sum(0) >= 4.8
    )
    return found, [_relax_and_round(snr, 4.8) for snr in snrs]


ROWS: dict[str, tuple[str, Callable[[np.random.Generator, int], Outcome]]] = {
    "worst-case-rate": ("SLSQP, smoothed", worst_case_rate),
    "6-of-300": ("Greedy with swaps", lambda *both: six_of_300(*both, over=fp.Choose(6))),
    "6-of-300-by-constraint": (
        "Greedy with swaps",
        lambda *both: six_of_300(*both, over=fp.Levels([0, 1]), subject_to=lambda on, _: fp.total(on) == 6),
    ),
    "ofdma-floors": ("Relax and round", ofdma),
}


def measure(name: str, seed: int, count: int) -> dict[str, Any]:
    found, theirs = ROWS[name][1](np.random.default_rng(seed), count)
    lead = np.asarray(found.value) - theirs
    return {"converged": int(found.converged.sum()), "lead": lead[np.isfinite(lead)].tolist()}
