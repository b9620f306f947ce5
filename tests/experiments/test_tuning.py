"""`tune`, and its three worked uses at a small size."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import fpjax as fp
from fpjax.experiments import tune
from fpjax.experiments.tuning import fair_weights, jammer_position, learned_solver


def squared_error(mean, draws):
    return ((draws - mean) ** 2).mean()


def test_parameters_may_be_constrained_and_complex(tmp_path, capsys):
    def loss(params, draws):
        distance = (
            jnp.abs(params["beam"] - (3 + 4j)) ** 2 + ((params["shares"] - jnp.array([1.0, 0.6])) ** 2).sum()
        )
        return distance + squared_error(params["mean"], draws)

    start = {"beam": 1j, "shares": [0.0, 5.0], "mean": 2}
    over = {"beam": fp.Ball(1.0), "shares": fp.Simplex(1.0), "mean": None}
    tuning = tune(
        loss, start, jax.random.normal, optimizer=optax.sgd(0.1), steps=60, over=over, progress=True
    )
    assert_allclose(tuning.params["beam"], 0.6 + 0.8j, atol=1e-4)
    assert_allclose(tuning.params["shares"], [0.7, 0.3], atol=1e-4)
    assert abs(tuning.params["mean"]) < 0.1
    assert list(tuning.held_out_steps) == list(range(0, 61, 6))
    printed = capsys.readouterr()
    assert "60/60" in printed.err and not printed.out
    tuning.plot(tmp_path / "loss.png")
    assert (tmp_path / "loss.png").read_bytes().startswith(b"\x89PNG")


def test_batches_are_fresh_seeded_and_apart_from_the_held_out_draws():
    def run(seed):
        frozen = optax.sgd(0.0)
        return tune(
            squared_error, 0.0, jax.random.normal, optimizer=frozen, steps=9, batch=8, held_out=8, seed=seed
        )

    first, again, other = run(1), run(jax.random.key(1)), run(2)
    assert len({*first.losses, *first.held_out_losses, *other.losses}) == 9 + 1 + 9
    assert list(first.losses) == list(again.losses)


def test_an_optimiser_with_a_line_search_and_given_held_out_draws():
    tuning = tune(
        squared_error, 0.0, lambda _: 3.0, optimizer=optax.lbfgs(), steps=3, held_out=jnp.full(4, 5.0)
    )
    assert_allclose([tuning.params, *tuning.held_out_losses[[0, -1]]], [3, 25, 4])


def test_steps_that_are_not_finite_are_skipped_and_counted():
    def loss(mean, draws):
        return squared_error(mean, draws) * jnp.where(draws[0] > 1, jnp.nan, 1)

    tuning = tune(loss, 2.0, jax.random.normal, steps=100)
    assert tuning.skipped == np.isnan(tuning.losses).sum() > 5
    assert abs(tuning.params) < 0.3
    with pytest.warns(RuntimeWarning, match="3 of 3 steps were skipped"):
        assert tune(lambda x, _: jnp.sqrt(x), 0.0, jax.random.normal, steps=3).params == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"loss": lambda mean, draws: draws - mean}, "one real number"),
        ({"optimizer": optax.adam}, "optax optimiser"),
        ({"over": "box"}, "takes sets"),
        ({"generate": np.ones(3)}, "key to one draw"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tune(**{"loss": squared_error, "params": 0.0, "generate": jax.random.normal} | changes)


def test_fair_weights_are_the_reciprocals_of_the_mean_rates(tmp_path):
    study = fair_weights(size=0.3, out=tmp_path)
    assert study.gain > 0.5
    assert_allclose(np.multiply(study.details["weights"], study.details["rates"]), 1, atol=0.2)
    assert {path.name for path in tmp_path.iterdir()} == {"fair_weights.png", "fair_weights_loss.png"}


@pytest.mark.slow
def test_the_jammer_matches_the_grid_in_fewer_solves(tmp_path):
    study = jammer_position(size=0.4, out=tmp_path)
    assert study.gain > -0.01 and study.tuned > 1.1 * study.details["start_rate"]
    assert 5 * study.details["solves"] < study.details["grid_solves"]


def test_the_learned_solver_beats_the_untuned_one(tmp_path):
    study = learned_solver(size=0.2, out=tmp_path)
    assert study.tuned - study.baseline > 3 * study.error > 0
    assert json.loads(json.dumps(study.to_dict()))["skipped"] == 0
