"""One draw of the downlink, in units where every noise power and every power limit is one.

Beams are [user, tx, stream], and receive filters [user, stream, rx]. Each base station has a fixed number
of *seats* for the users that it serves, so that all its work is a few matrix products.
"""

import copy
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from fpjax.apps._links import BITS
from fpjax.apps.beamforming import _small as small
from fpjax.model.expression import Expression, MatrixRatio
from fpjax.model.functions import log1p, logdet1p, matrix_ratio, ratio, trace
from fpjax.model.numerics import adjoint, identity_like, norm
from fpjax.model.sets import Ball


def _scalar_sinr(signal: Array, interference: Array) -> Expression:
    wanted, unwanted = (small.squared(part).sum((1, 2)) for part in (signal, interference))
    return ratio(wanted, 1 + unwanted)


def _whitened(signal: Array, interference: Array, factor: Callable[[Array], Array]) -> list[Array]:
    """Each stream [user, rx] against white noise. By the chain rule, it also hears the streams before it."""
    whitened = small.forward(factor(interference), signal)
    later = (
        small.forward(factor(whitened[:, :, :stream]), whitened[:, :, stream, None])[:, :, 0]
        for stream in range(1, signal.shape[2])
    )
    return [whitened[:, :, 0], *later]


class Network:
    def __init__(
        self,
        streams: int,
        seats: int,
        channel: Array,
        noise: Array,
        p_max: Array,
        weights: Array | None = None,
        serving: Array | None = None,
    ) -> None:
        self.users, self.cells, self.n_rx, self.n_tx = channel.shape
        self.streams, self.seats, self.dtype = streams, seats, noise.dtype
        self.unit = jnp.broadcast_to(p_max, (self.cells,))
        """The power that counts as one at each base station."""
        radius = norm(self.unit)
        gain = radius[:, None] / jnp.sqrt(jnp.broadcast_to(noise, (self.users,)))[None]
        self.channel = small.scaled(jnp.swapaxes(channel, 0, 1), gain[:, :, None, None])
        """[cell, user, rx, tx]"""
        self.weights = jnp.broadcast_to(
            jnp.ones((), self.dtype) if weights is None else weights, (self.users,)
        )

        if self.cells == 1:
            self.serving = jnp.zeros(self.users, jnp.int32)
            self.sits = jnp.eye(self.users, dtype=bool)[None]
            self.limits = Ball(1.0)
        else:
            if serving is None:
                serving = small.squared(channel / jnp.abs(channel).max()).sum((2, 3)).argmax(1)
            self.serving = jnp.clip(
                jnp.broadcast_to(serving, (self.users,)).astype(jnp.int32), 0, self.cells - 1
            )
            serves = self.serving[None] == np.arange(self.cells)[:, None]
            self.seat = jnp.tril(self.serving[:, None] == self.serving[None], -1).sum(1)
            self.sits = serves[:, :, None] & (self.seat[:, None] == np.arange(seats)[None])[None]
            """[cell, user, seat]"""
            self.limits = Ball(1.0, axis=(1, 2), groups=self.serving)
        self.radius = jnp.broadcast_to(radius if self.cells == 1 else radius[self.serving], (self.users,))

    def through(self, basis: Array) -> "Network":
        """The network whose tx antennas are the columns of `basis` [cell, tx, direction]."""
        seen = copy.copy(self)
        seen.channel, seen.n_tx = small.product(self.channel, basis[:, None]), basis.shape[-1]
        return seen

    def normalised(self, beams: Array) -> Array:
        """Beams in the user's unit, in the network's."""
        radius = jnp.where(self.radius > 0, self.radius, 1)
        return small.scaled(small.as_complex(beams), 1 / radius[:, None, None])

    @property
    def gains(self) -> Array:
        """[user]: the power gain from its own base station, summed over all pairs of antennas."""
        return small.squared(self.own(self.channel)).sum((1, 2))

    def seated(self, per_user: Array) -> Array:
        """[user, ...] → [cell, seat, ...], with zeros in empty seats."""
        if self.cells == 1:
            return per_user[None]
        taken = self.sits.any(1).reshape(self.cells, self.seats, *(1,) * (per_user.ndim - 1))
        return jnp.where(taken, per_user[self.sits.argmax(1)], 0)

    def unseated(self, per_seat: Array) -> Array:
        """[cell, seat, ...] → [user, ...]."""
        return per_seat[0] if self.cells == 1 else per_seat[self.serving, self.seat]

    def own(self, per_link: Array) -> Array:
        """[cell, user, ...] → [user, ...], from each user's own base station."""
        return per_link[0] if self.cells == 1 else per_link[self.serving, np.arange(self.users)]

    def received(self, beams: Array) -> Array:
        """Every stream at every antenna: [cell, user, rx, seat, stream]."""
        columns = jnp.swapaxes(self.seated(beams), 1, 2).reshape(self.cells, self.n_tx, -1)
        heard = small.product(self.channel.reshape(self.cells, -1, self.n_tx), columns)
        return heard.reshape(self.cells, self.users, self.n_rx, self.seats, self.streams)

    def foreign(self, received: Array) -> Array:
        """`received` without each user's own streams."""
        return jnp.where(self.sits[:, :, None, :, None], 0, received)

    def _links(self, beams: Array) -> tuple[Array, Array]:
        """Each user's signal [user, rx, stream] and interference [user, rx, all streams]."""
        received = self.received(beams)
        signal = jnp.where(self.sits[:, :, None, :, None], received, 0).sum((0, 3))
        return signal, jnp.moveaxis(self.foreign(received), 0, 2).reshape(self.users, self.n_rx, -1)

    def _matrix_sinr(self, beams: Array) -> MatrixRatio:
        signal, interference = self._links(beams)
        covariance = small.product(interference, adjoint(interference))
        return matrix_ratio(signal, covariance + identity_like(covariance))

    def textbook_rates(self, beams: Array) -> Expression:
        """The rates with signal and interference apart, as the transforms need them."""
        return BITS * logdet1p(self._matrix_sinr(beams))

    def textbook_sinr(self, beams: Array) -> Expression:
        """Likewise the SINR of users with one stream, behind their best receive filters."""
        return trace(self._matrix_sinr(beams))

    def rates(self, beams: Array) -> Expression:
        """The same rates, faster, and exact to rounding however strong the interference."""
        signal, interference = self._links(beams)
        if self.n_rx == 1:
            return BITS * log1p(_scalar_sinr(signal, interference))
        sinrs = (
            small.squared(each).sum(1) for each in _whitened(signal, interference, small.covariance_factor)
        )
        terms = [BITS * log1p(ratio(sinr, jnp.ones_like(sinr))) for sinr in sinrs]
        return sum(terms[1:], terms[0])

    def stream_sinrs(self, beams: Array) -> list[Expression]:
        """Each stream's SINR [user], for Newton steps.

        Those may straighten a scalar ratio's numerator as if it were convex, which a whitened signal's power
        is not. So that power is given as a trace, whose curvature they keep.
        """
        signal, interference = self._links(beams)
        if self.n_rx == 1:
            return [_scalar_sinr(signal, interference)]

        def factor(rows: Array) -> Array:
            gram = small.product(rows, adjoint(rows))
            return small.cholesky(gram + identity_like(gram))

        one = jnp.ones((1, 1), self.dtype)
        return [
            trace(matrix_ratio(each[:, None, :], one)) for each in _whitened(signal, interference, factor)
        ]

    @property
    def priorities(self) -> Array:
        """The weights, scaled so that the largest is one."""
        largest = self.weights.max()
        return self.weights / jnp.where(largest > 0, largest, 1)

    def filters(self, beams: Array) -> tuple[Array, Array]:
        """The auxiliary variables of FP at these beams: the filters, and what each should put out.

        With I + SINR = R·Rᴴ they are √w·Rᴴ times the MMSE filter, and √w·Rᴴ [user, stream, stream].
        """
        signal, interference = self._links(beams)
        factor = small.covariance_factor(interference)
        whitened = small.forward(factor, signal)
        root, weight = small.covariance_factor(adjoint(whitened)), jnp.sqrt(self.priorities)[:, None, None]
        filters = small.forward(root, adjoint(small.backward(factor, whitened)))
        return small.scaled(filters, weight), small.scaled(adjoint(root), weight)

    def strongest_filters(self) -> Array:
        """Unit filters along each user's strongest receive directions."""
        own = self.own(self.channel)
        if self.n_rx == 1:
            return jnp.ones((self.users, 1, 1), own.dtype)
        directions = small.eigenvectors(small.product(own, adjoint(own)))
        return adjoint(directions[:, :, : self.streams])

    def equal_power(self, directions: Array) -> Array:
        """Beams along `directions`, with each base station's power shared equally among its streams."""
        peak = jnp.maximum(jnp.abs(directions.real), jnp.abs(directions.imag)).max(1, keepdims=True)
        directions = small.scaled(directions, 1 / jnp.where(peak > 0, peak, 1))
        energy = small.squared(directions).sum(1, keepdims=True)
        live = (energy > 0) & (self.weights > 0)[:, None, None]
        together = self.serving[:, None] == self.serving[None]
        count = jnp.where(together, live.sum((1, 2))[None], 0).sum(1).astype(self.dtype)[:, None, None]
        return small.scaled(directions, live / jnp.sqrt(jnp.where(live, count * energy, 1)))
