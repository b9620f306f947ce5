"""The portfolio with the greatest Sharpe ratio, without short sales."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import fpjax as fp


def draw(seed=0, assets=30):
    """Made-up yearly returns over the risk-free rate, and a covariance from three factors."""
    rng = np.random.default_rng(seed)
    exposure = rng.normal([0.15, 0, 0], 0.06, (assets, 3))
    covariance = exposure @ exposure.T + np.diag(rng.uniform(0.1, 0.3, assets) ** 2)
    return {"returns": rng.uniform(0.01, 0.1, assets), "covariance": covariance}


def objective(weights, market):
    return fp.ratio(market["returns"] @ weights, jnp.sqrt(weights @ market["covariance"] @ weights))


def limits(market):
    return fp.Simplex(1)


def start(market):
    return np.full_like(market["returns"], 1 / len(market["returns"]))


def truth(market):
    """The ratio ignores scale, so its optimum lies along that of a non-negative least-squares problem."""
    root = np.linalg.cholesky(market["covariance"])
    holdings = optimize.nnls(root.T, np.linalg.solve(root, market["returns"]))[0]
    return np.sqrt(market["returns"] @ holdings), holdings / holdings.sum()


def main(**sizes):
    market = draw(**sizes)
    solution = fp.maximize(objective, start(market), market, over=limits(market))
    print(f"fpjax: {solution.value:.7g}, {solution.status}")
    print(f"NNLS:  {truth(market)[0]:.7g}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
