import jax
import numpy as np
import pytest
from scipy import stats

from fpjax.apps import channels
from fpjax.apps.channels import sample

KEY = jax.random.key(0)
# With these settings a gain is 1/d², for d in km.
GEOMETRY = {"loss_at_1km_db": 0.0, "exponent": 2.0, "shadowing_db": 0.0, "fading": False}


def follows(values, law):
    return stats.kstest(np.ravel(values), law).pvalue > 1e-3


def test_a_draw_depends_only_on_the_seed_and_its_index():
    many = sample(channels.rayleigh, 8, seed=3, links=2)
    np.testing.assert_allclose(sample(channels.rayleigh, 2, seed=3, first=5, links=2), many[5:7], rtol=1e-14)
    one = channels.rayleigh(jax.random.fold_in(jax.random.key(3), 7), 2)
    np.testing.assert_allclose(one, many[7], rtol=1e-14)
    assert len(np.unique(many)) == many.size


def test_the_standard_workload_is_exponential_with_its_means():
    net = sample(channels.wiretap, 4000, links=3, eavesdroppers=2)
    assert follows(net.gain / (0.1 + 0.9 * np.eye(3))[None], "expon")
    assert follows(net.eve_gain / (0.1 + 0.4 * np.eye(2, 3))[None], "expon")
    flat = np.hstack([net.gain.reshape(4000, -1), net.eve_gain.reshape(4000, -1)])
    assert np.abs(np.corrcoef(flat.T) - np.eye(15)).max() < 0.07


def test_rician_power_is_noncentral_chi_squared():
    gain = sample(channels.rician, 4000, links=2, receivers=3, k_factor=4.0, direct=2.0, cross=2.0)
    assert gain.shape == (4000, 3, 2)
    assert follows(gain, stats.ncx2(2, 8.0, scale=2.0 / 10).cdf)


def test_a_traced_zero_k_factor_gives_the_rayleigh_draw():
    traced = jax.jit(lambda k: channels.rician(KEY, 2, k_factor=k))(0.0)
    np.testing.assert_allclose(traced, channels.rayleigh(KEY, 2), rtol=1e-12)


@pytest.mark.parametrize(("k_factor", "law"), [(0.0, "expon"), (3.0, stats.ncx2(2, 6.0, scale=1 / 8).cdf)])
def test_mimo_entries_have_the_right_law(k_factor, law):
    h, serving = sample(channels.mimo, 2000, cells=2, users_per_cell=2, n_rx=2, n_tx=3, k_factor=k_factor)
    h = np.asarray(h)
    assert h.shape == (2000, 4, 2, 2, 3)
    assert serving[0].tolist() == [0, 0, 1, 1]
    assert follows(np.abs(h[:, 2, 1, 1, 2]) ** 2, law)
    assert follows(np.abs(h[:, 2, 0, 1, 2]) ** 2 / 0.1, law)
    assert follows(np.angle(h[:, 0, 0, 0, 0]), stats.uniform(-np.pi, 2 * np.pi).cdf)


def test_sites_lie_on_a_hexagonal_lattice():
    sites = np.asarray(channels.cell_sites(19, 500.0))
    radii = np.repeat([0, 500, 500 * 3**0.5, 1000], [1, 6, 6, 6])
    np.testing.assert_allclose(np.sort(np.abs(sites)), radii, atol=1e-9)
    assert np.abs(sites[:, None] - sites)[~np.eye(19, dtype=bool)].min() == pytest.approx(500)


def test_users_match_rejection_sampling_of_the_cell():
    net = sample(channels.hexagonal, 6000, cells=3, eavesdroppers=2, min_distance=150.0, **GEOMETRY)
    points = np.random.default_rng(0).uniform(-300, 300, (40000, 2)) @ [1, 1j]
    sites = np.asarray(channels.cell_sites(7))
    points = points[(np.abs(points[:, None] - sites).argmin(1) == 0) & (np.abs(points) > 150)]
    for site in range(3):
        assert follows(1000 / np.sqrt(net.gain[:, 0, site]), np.abs(points - sites[site]))
    assert follows(1000 / np.sqrt(net.eve_gain[:, 1, 1]), np.abs(points))


@pytest.mark.parametrize("cells", [7, 19])
def test_wrap_around_makes_every_cell_a_central_one(cells):
    gain = np.asarray(sample(channels.hexagonal, 2000, cells=cells, **GEOMETRY).gain)
    assert (gain.argmax(-1) == np.arange(cells)).all()
    interference = gain.sum(-1) - gain.max(-1)
    assert follows(interference[:, 0], interference[:, -1])


def test_shadowing_and_path_loss_in_decibels():
    km = np.asarray(sample(channels.hexagonal, 2000, cells=2, **GEOMETRY).gain) ** -0.5
    gain = sample(channels.hexagonal, 2000, cells=2, fading=False).gain
    assert follows(-10 * np.log10(gain) - 128.1 - 37.6 * np.log10(km), stats.norm(0, 8).cdf)


def test_mimo_cells_fade_around_the_large_scale_gain():
    mean = sample(channels.hexagonal, 2000, cells=2, fading=False).gain
    h, serving = sample(channels.hexagonal_mimo, 2000, cells=2, n_rx=1, n_tx=2)
    assert serving[0].tolist() == [0, 1]
    assert follows(np.abs(h) ** 2 / mean[..., None, None], "expon")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: channels.rayleigh(KEY, 0), "links must be a whole number"),
        (lambda: channels.rayleigh(KEY, 2, cross=-10), "cross.*convert dB"),
        (lambda: channels.hexagonal(KEY, 5, wrap_around=True), "whole rings"),
        (lambda: channels.hexagonal(KEY, site_distance=0.5), "in metres"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
