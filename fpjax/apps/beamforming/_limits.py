"""The power limits of one draw, and the variables in which the general solver meets them."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fpjax.apps.beamforming import _small as small
from fpjax.apps.beamforming._arguments import Sizes
from fpjax.apps.beamforming._network import Network
from fpjax.model.expression import Constraint
from fpjax.model.functions import plain
from fpjax.model.numerics import adjoint, norm
from fpjax.model.sets import Ball


class Limits:
    """A limit on each base station [cell], on each antenna [cell, tx], on both or on neither."""

    def __init__(self, channel: Array, p_max: Array | None, antenna_p_max: Array | None) -> None:
        cells, n_tx = channel.shape[1], channel.shape[3]
        self.total = None if p_max is None else jnp.broadcast_to(p_max, (cells,))
        self.each = None if antenna_p_max is None else jnp.broadcast_to(antenna_p_max, (cells, n_tx))
        self.budget = self.total
        """The most that each base station can send."""
        if self.each is not None:
            self.budget = self.each.sum(1)
            if self.total is not None:
                self.budget = jnp.minimum(self.budget, self.total)

    def network(self, sizes: Sizes, data: Mapping[str, Array], unit: Array) -> Network:
        """The network with powers in `unit` [cell], and without the antennas that may not send."""
        channel = small.as_complex(data["channel"])
        whole = partial(Network, sizes.streams, sizes.seats, noise=data["noise"], p_max=unit)
        serving = data.get("serving")
        if self.each is not None:
            serving = whole(channel, serving=serving).serving
            channel = jnp.where(self.each[None, :, None, :] > 0, channel, 0)
        return whole(channel, weights=data.get("weights"), serving=serving)

    def fitted(self, network: Network, beams: Array) -> Array:
        """The beams, with each base station's scaled down until they keep its limits."""
        if self.budget is None:
            return beams
        power = small.squared(network.seated(beams)).sum((1, 3)) * network.unit[:, None]
        load = jnp.zeros(network.cells, network.dtype)
        for used, limit in ((power.sum(1, keepdims=True), self.total), (power, self.each)):
            if limit is not None:
                limit = limit.reshape(used.shape)
                load = jnp.maximum(load, (used / jnp.where(limit > 0, limit, jnp.inf)).max(1))
        factor = (self.budget > 0) / jnp.sqrt(jnp.maximum(load, 1))
        factor = factor[:, None] if self.each is None else jnp.where(self.each > 0, factor[:, None], 0)
        return small.scaled(beams, factor[network.serving][:, :, None])


class Coordinates:
    """Variables [cell, seat, direction, stream] for the beams of the users that are `served`.

    Each limit is then a ball of radius one around a slice. Under per-antenna limits the directions are the
    antennas. Without them, power outside the span of the channels reaches nobody, so a large array has
    only a basis of that span.
    """

    def __init__(self, network: Network, limits: Limits, served: Array) -> None:
        self.network, self.limits, self.served = network, limits, served
        self.over: Any = None
        self.basis = None
        most = network.unit[:, None]
        if limits.each is not None:
            self.over, most = Ball(1.0, axis=(1, 3)), limits.each
            if limits.total is not None:  # An antenna that could never reach its limit would set the scale.
                most = jnp.minimum(most, 2 * limits.total[:, None])
        else:
            if limits.total is not None:
                self.over, most = Ball(1.0, axis=(1, 2, 3)), limits.total[:, None]
            if network.users * network.n_rx < network.n_tx:
                self.basis = small.span(adjoint(network.channel.reshape(network.cells, -1, network.n_tx)))
        self.most = most
        self.scale = norm(most / jnp.where(network.unit > 0, network.unit, jnp.inf)[:, None])[
            :, None, :, None
        ]
        self.seen = network
        """The network as it answers to `reduced` beams."""
        if self.basis is not None:
            self.seen = network.through(self.basis)

    def reduced(self, point: Array) -> Array:
        """The beams [user, direction, stream]."""
        beams = self.network.unseated(small.scaled(point, self.scale))
        return jnp.where(self.served[:, None, None], beams, 0)

    def beams(self, point: Array) -> Array:
        """The beams [user, tx, stream]."""
        beams = self.reduced(point)
        return beams if self.basis is None else small.product(self.basis[self.network.serving], beams)

    def of(self, beams: Array) -> Array:
        """The point for a start."""
        beams = jnp.where(self.served[:, None, None], beams, 0)
        point = self.network.seated(self.limits.fitted(self.network, beams))
        if self.basis is not None:
            point = small.product(adjoint(self.basis)[:, None], point)
        return lax.stop_gradient(small.scaled(point, 1 / jnp.where(self.scale > 0, self.scale, jnp.inf)))

    def constraints(self, point: Array) -> list[Constraint]:
        """The total limit, where the set holds those of the antennas.

        If there is none, one that is out of reach stands in: a constraint selects the interior-point method,
        whose Newton steps keep the nulls at high SNR, where projected steps crawl.
        """
        if self.limits.each is None:
            return []
        total = 2 * self.limits.each.sum(1) if self.limits.total is None else self.limits.total
        shares = self.most / jnp.where(total > 0, total, 1)[:, None]
        return [plain((small.squared(point).sum((1, 3)) * shares).sum(1)) <= 1]
