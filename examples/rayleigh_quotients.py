"""The greatest sum of generalised Rayleigh quotients, Σ xᵀAₖx / xᵀBₖx.

One quotient is an eigenvalue problem. A sum of them has local optima, so it takes several starts.
"""

import jax
import numpy as np
from scipy import optimize

import fpjax as fp


def draw(seed=0, size=10, quotients=3):
    """Each matrix is the covariance of twice as many normal samples as it has rows."""
    samples = np.random.default_rng(seed).normal(size=(2, quotients, size, 2 * size))
    above, below = samples @ samples.mT / (2 * size)
    return {"above": above, "below": below}


def objective(x, forms):
    return fp.ratio(forms["above"] @ x @ x, forms["below"] @ x @ x)


def start(forms):
    return np.ones(forms["above"].shape[-1])


def truth(forms, starts=32):
    """The best of many runs of BFGS."""

    def loss(x):
        above, below = forms["above"] @ x, forms["below"] @ x
        quotients = (above @ x) / (below @ x)
        return -quotients.sum(), 2 / (below @ x) @ (quotients[:, None] * below - above)

    points = np.random.default_rng(0).normal(size=(starts, len(start(forms))))
    best = min((optimize.minimize(loss, x, jac=True, tol=1e-8) for x in points), key=lambda run: run.fun)
    return -best.fun, best.x / np.linalg.norm(best.x)


def main(**sizes):
    forms = draw(**sizes)
    solution = fp.maximize(objective, start(forms), forms, starts=32)
    print(f"fpjax: {solution.value:.7g}, {solution.status}")
    print(f"BFGS:  {truth(forms)[0]:.7g}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
