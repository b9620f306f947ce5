"""Cluster points by the least normalised cut.

The cut is the number of clusters less Σ xₖᵀWxₖ / dᵀxₖ, where xₖ marks the members of cluster k, W holds the
similarities and d their row sums. Memberships may be fractions here. But W is positive semidefinite, so the
sum is convex and its optimum is a partition.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import fpjax as fp

CLUSTERS = 3


def draw(seed=0, points=12):
    """Points scattered around the corners of a triangle, with a Gaussian similarity."""
    rng = np.random.default_rng(seed)
    corners = 1.5 * np.exp(2j * np.pi * rng.permutation(points) / CLUSTERS)
    places = corners + rng.normal(0, 0.6, (points, 2)) @ [1, 1j]
    return {"places": places, "similarity": np.exp(-(np.abs(places[:, None] - places) ** 2) / 2)}


def objective(members, graph):
    within = (members * (graph["similarity"] @ members)).sum(0)
    return CLUSTERS - fp.ratio(within, graph["similarity"].sum(1) @ members)


def limits(graph):
    return fp.Simplex(1, axis=1)


def start(graph):
    return np.eye(CLUSTERS)[np.arange(len(graph["places"])) % CLUSTERS]


def truth(graph):
    """Try every partition, with the first point in the first cluster."""
    labels = np.indices([1] + [CLUSTERS] * (len(graph["places"]) - 1), np.int8).reshape(len(start(graph)), -1)
    cuts = 0
    for cluster in range(CLUSTERS):
        inside = labels == cluster
        links = graph["similarity"] @ inside
        cuts += 1 - (links * inside).sum(0) / links.sum(0).clip(1e-300)
    return cuts.min(), np.eye(CLUSTERS)[labels[:, cuts.argmin()]]


def main(**sizes):
    graph = draw(**sizes)
    solution = fp.minimize(objective, start(graph), graph, over=limits(graph), starts=16)
    print(f"fpjax:       {solution.value:.7g}, {solution.status}")
    print(f"enumeration: {truth(graph)[0]:.7g}")

    figure, axes = plt.subplots()
    axes.scatter(graph["places"].real, graph["places"].imag, c=solution.x.argmax(1), cmap="Dark2")
    axes.set(aspect="equal", title="Clusters of the least normalised cut")
    figure.savefig("normalised_cut.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
