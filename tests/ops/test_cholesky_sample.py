import importlib

import pytest
import torch

import cases
from cases.parity import assert_parity
from tsfast import ops, reference
from tsfast.reference.cholesky_sample import JitterWarning

module = importlib.import_module("tsfast.ops.cholesky_sample")


def exact(mean, factor, noise, diag=1.0):
    mean, factor, noise = mean.double(), factor.double(), noise.double()
    covariance = factor @ factor.mT + diag * torch.eye(mean.shape[-1], device=mean.device)
    return mean[..., None, :] + noise @ torch.linalg.cholesky(covariance).mT


@pytest.mark.parametrize(("size", "rank"), [(6, 6), (70, 1), (70, 3), (70, 70)])
def test_draws_have_the_intended_mean_and_covariance(size, rank):
    mean, factor, diag, count = (
        torch.randn(size),
        torch.randn(size, rank),
        torch.rand(size) + 0.5,
        40_000,
    )
    draws = ops.cholesky_sample(mean, factor, torch.randn(count, size), diag=diag)
    covariance = factor @ factor.T + diag.diag()
    std = covariance.diagonal().sqrt()
    # Five standard errors.
    assert ((draws.mean(0) - mean) / std).abs().max() < 5 / count**0.5
    assert ((draws.T.cov() - covariance) / std.outer(std)).abs().max() < 5 * (2 / count) ** 0.5


def crossovers():
    """Pairs of neighbouring shapes that take different paths."""
    for batch in (1, 16):
        for rank in (2, 5):
            for size in range(2, 80):
                if module.choose_path(batch, size, rank) != module.choose_path(
                    batch, size + 1, rank
                ):
                    yield [(batch, size, rank), (batch, size + 1, rank)]
        for size in (16, 64, 100):
            for rank in range(1, size):
                if module.choose_path(batch, size, rank) != module.choose_path(
                    batch, size, rank + 1
                ):
                    yield [(batch, size, rank), (batch, size, rank + 1)]
    yield [(3, 64, 64), (3, 65, 64)]


def test_both_sides_of_every_crossover():
    shapes = [shape for pair in crossovers() for shape in pair]
    assert len({module.choose_path(*shape) for shape in shapes}) == 4
    for shape in shapes:
        assert_parity(cases.cholesky_sample(*shape, draws=2))


def test_the_closed_form_for_rank_one_is_the_dense_result():
    tensors = [tensor.double() for tensor in cases.cholesky_sample(2, 300, 1, 3, diag=0.3).tensors]
    torch.testing.assert_close(reference.cholesky_sample(*tensors, diag=0.3), exact(*tensors, 0.3))


@pytest.mark.parametrize(("size", "rank"), [(800, 1), (70, 2)])
def test_a_large_factor_stays_accurate(size, rank, fused):
    mean, factor, noise = fused.put(cases.cholesky_sample(1, size, rank, 2, diag=1.0).tensors)
    truth = exact(mean, 100 * factor, noise)
    assert (ops.cholesky_sample(mean, 100 * factor, noise) - truth).norm() < 1e-5 * truth.norm()


def test_a_dense_factor_that_is_nearly_singular_stays_finite_and_close(fused):
    mean, u, noise = fused.put(cases.cholesky_sample(4, 8, 1, 2, diag=1.0).tensors)
    for scale, tolerance in ((30, 1e-4), (3000, 1e-2)):
        factor = scale * u.expand(-1, -1, 8)
        truth = exact(mean, factor, noise)
        assert (ops.cholesky_sample(mean, factor, noise) - truth).norm() < tolerance * truth.norm()


@pytest.mark.parametrize("diag", [1e-2, 1e-6])
def test_a_low_rank_that_is_nearly_singular_is_as_accurate_as_float64_allows(diag, fused):
    factor = torch.randn(2, 70, 1) + 1e-3 * torch.randn(2, 70, 3)
    tensors = torch.zeros(2, 70), factor, torch.randn(2, 2, 70)
    exact = reference.cholesky_sample(*(t.double() for t in tensors), diag=diag)
    got = ops.cholesky_sample(*fused.put(tensors), diag=diag).cpu()
    assert (got - exact).norm() < 2e-6 * exact.norm()


def test_rank_one_runs_at_a_hundred_thousand():
    assert_parity(cases.cholesky_sample(2, 100_000, 1, 2))


def test_leading_axes_broadcast(backend):
    mean, factor, noise = backend.put(
        [torch.randn(4), torch.randn(3, 4, 2), torch.randn(2, 1, 5, 4)]
    )
    torch.testing.assert_close(
        ops.cholesky_sample(mean, factor, noise), exact(mean, factor, noise).float()
    )


def test_jitter_goes_to_the_failing_matrix_alone(backend):
    mean, covariance, noise = backend.put(cases.covariance_sample(3, 4, 2).tensors)
    before = ops.covariance_sample(mean, covariance, noise)
    covariance[1] = 1
    with pytest.warns(JitterWarning, match=r"covariance\[1\], the first of 1"):
        after = ops.covariance_sample(mean, covariance.requires_grad_(), noise)
    torch.testing.assert_close(after[::2], before[::2], rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(after[1], mean[1] + noise[1, :, :1], rtol=0, atol=0.02)
    assert torch.autograd.grad(after.sum(), covariance)[0].isfinite().all()


def test_a_matrix_that_jitter_cannot_mend_is_named(backend):
    mean, noise = backend.put([torch.zeros(4), torch.ones(1, 4)])
    covariance = torch.eye(4, device=backend.device).repeat(2, 3, 1, 1)
    covariance[1, 2, 3, 3] = -1
    with pytest.raises(ValueError, match=r"covariance\[1, 2\] is not positive definite.*pivot 3"):
        ops.covariance_sample(mean, covariance, noise)
    spoiled = ops.covariance_sample(mean, covariance, noise, check=False).isnan().any(-1).flatten()
    assert spoiled.tolist() == [False] * 5 + [True]


def test_it_replaces_multivariate_normal():
    mean, covariance, _ = cases.covariance_sample(3, 5, 1).tensors
    torch.manual_seed(1)
    expected = torch.distributions.MultivariateNormal(mean, covariance).rsample()
    torch.manual_seed(1)
    torch.testing.assert_close(
        ops.covariance_sample(mean, covariance, torch.randn(3, 1, 5))[:, 0], expected
    )


@pytest.mark.parametrize("diag", [0.0, torch.tensor([1.0, -1, 1]), torch.ones(4)])
def test_a_wrong_diagonal_is_named(diag):
    with pytest.raises(ValueError, match="diag must"):
        ops.cholesky_sample(torch.ones(3), torch.ones(3, 2), torch.ones(1, 3), diag=diag)
