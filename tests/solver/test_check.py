import jax.numpy as jnp
import numpy as np
import pytest
from solver import links

import fpjax as fp

CHANNEL = np.random.default_rng(0).normal(size=(2, 3, 4, 2)) @ [1, 1j]


def faults(report):
    return {(finding.kind, finding.term, finding.element) for finding in report.findings}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sound_power_control_models_are_clean(dtype):
    gain, noise = (each.astype(dtype) for each in links.draw(2, 4))

    def model(p, args):
        rates, leaks = fp.log1p(links.sinr(p, args[0])), fp.log1p(links.sinr(p, args[1]))
        efficiency = fp.ratio(fp.total(rates), p.sum() + 1)
        return rates - leaks + efficiency + fp.smallest(rates) + fp.log(links.sinr(p, args[0])) - p**2

    report = fp.check(
        model,
        np.ones(4, dtype),
        list(zip(gain, noise, strict=True)),
        over=fp.Budget(1),
        subject_to=lambda p, args: [links.sinr(p, args[0]) >= 2, links.sinr(p, args[1]) <= 1],
    )
    assert report and "No broken assumption" in str(report)


def test_each_fault_is_pinned_to_its_term():
    def model(x, _):
        return (
            fp.ratio(x - np.array([0, 0.5]), 1.0)
            + fp.ratio(1.0, x.sum())
            + fp.log1p(fp.ratio(x[0] ** 2, 1.0))
            - fp.ratio(1.0, 1 + x[0] ** 2)
            + fp.apply(lambda r: r - r**2, fp.ratio(x[0], 1.0), increasing=True)
            + fp.ratio(jnp.sqrt(x[0] - 0.5), 1.0)
            + fp.ratio(x[0], 1.0) ** 2
            + x[1] * fp.ratio(x[0], 1.0)
        )

    report = fp.check(
        model, np.ones(2), over=fp.Box(0, 1), subject_to=lambda x, _: [fp.plain(x[0] ** 2) >= 0.1]
    )
    assert not report
    assert faults(report) == {
        ("negative_numerator", "objective, term 1 > ratio", (1,)),
        ("denominator", "objective, term 2 > ratio", ()),
        ("curvature", "objective, term 3 > log1p > ratio", ()),
        ("curvature", "objective, term 4 > ratio", ()),
        ("not_monotone", "objective, term 5 > apply", ()),
        ("not_finite", "objective, term 6 > ratio", ()),
        ("curvature", "objective, term 7 > power", ()),
        ("curvature", "objective, term 8", ()),
        ("curvature", "constraint 1, term 2", ()),
    }
    pole = report.findings[1]
    assert pole.x.sum() == 0 and "Every method" in str(pole)
    assert "default method needs only smoothness" in str(report.findings[2])


def test_a_pole_at_one_corner_is_found():
    report = fp.check(lambda x, _: fp.ratio(1.0, 1 + x[0] - x[1] + x[2]), np.ones(3), over=fp.Box(0, 1))
    assert [finding.x.tolist() for finding in report.findings] == [[0, 1, 0]]


def test_matrix_ratios():
    def model(V, _):
        signal, other, noise = CHANNEL[0] @ V, CHANNEL[1] @ V, jnp.eye(3)
        covariance = noise + other @ other.conj().T
        return (
            fp.logdet1p(fp.matrix_ratio(signal, covariance))
            + fp.trace_inverse(fp.matrix_ratio(signal, noise)) * -1
            + fp.trace(fp.matrix_ratio(signal, noise + 1e-3j * jnp.ones((3, 3))))
            + fp.trace(fp.matrix_ratio(signal, covariance - 2 * noise))
            - fp.logdet1p(fp.matrix_ratio(signal, covariance))
            + fp.apply(jnp.trace, fp.matrix_ratio(signal, noise), increasing=False)
        )

    report = fp.check(model, np.ones((4, 2), complex), over=fp.Ball(1))
    assert faults(report) == {
        ("denominator", "objective, term 3 > trace", ()),
        ("denominator", "objective, term 4 > trace", ()),
        ("curvature", "objective, term 5 > logdet1p", ()),
        ("not_monotone", "objective, term 6 > apply", ()),
    }
    assert "not Hermitian" in str(report) and "not positive definite" in str(report)


def test_minimising_swaps_the_sides():
    def model(x, _):
        return fp.ratio(1 + x**2, 2 + jnp.sqrt(x))

    assert fp.check(model, 1.0, over=fp.Box(0), maximize=False)
    assert len(fp.check(model, 1.0, over=fp.Box(0)).findings) == 2


def test_an_empty_set_and_a_bad_count():
    report = fp.check(lambda x, _: x, np.ones(2), over=fp.Polytope([[1, 1]], [-1], lo=0))
    assert faults(report) == {("empty_set", "over", ())}
    with pytest.raises(ValueError, match="samples"):
        fp.check(lambda x, _: x, 1.0, samples=0)
