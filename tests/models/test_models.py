import copy

import pytest
import torch

import tsfast
from tests.models.cases import SMALL, small
from tsfast.models import SCINet

each_model = pytest.mark.parametrize("name", SMALL)

OPTIONS = [
    *((name, {}) for name in SMALL),
    ("scinet", dict(stacks=3, concat_len=0, position_encoding=True, signs=(-1, 1), groups=3)),
    ("scinet", dict(coupling="none", shared_weights=True, residual=False, decoder=False)),
    ("scinet", dict(coupling="additive", normalise=False, hidden_ratio=0.1, kernel_sizes=(4, 1))),
    ("adawavenet", dict(form="paper", levels=3, kernel_size=16)),
    ("adawavenet", dict(levels=0, layers=0, clusters=1, normalise_trend=False)),
    ("adawavenet", dict(levels=3, attention_dropout=0.1, clusters=5)),
    ("scanet", dict(branches="uncorrected", msdc=False, frequency="mean", patch_len=64)),
    ("scanet-mixed", dict(branches="single", trend_block=False, window=5)),
    ("scacd", dict(learn_diagonal=False, attention=False, window=4)),
    ("scacd", dict(covariance="independent")),
    ("dlinear", dict(normalise=True)),
]


@pytest.mark.parametrize(("name", "options"), OPTIONS)
def test_options_train_every_parameter_and_match_the_reference(name, options):
    model, x = small(name, **options), torch.randn(4, 20, 3, requires_grad=True)
    model(x).square().mean().backward()
    assert all(p.grad is not None and p.grad.isfinite().all() for p in (x, *model.parameters()))
    y = model.eval()(x)
    assert y.shape == (4, 6, 3)
    with tsfast.use_backend("reference"):
        torch.testing.assert_close(model(x), y, rtol=1e-3, atol=1e-4)
    torch.testing.assert_close(model(x[2:3]), y[2:3], rtol=1e-3, atol=1e-4)


@each_model
@pytest.mark.parametrize("sizes", [(8, 31, 1), (33, 1, 2)])
def test_any_lengths_an_empty_batch_and_a_constant_input(name, sizes):
    model = small(name, sizes)
    for batch in (0, 1):
        y = model(torch.ones(batch, sizes[0], sizes[2]))
        y.sum().backward()
        assert y.shape == (batch, *sizes[1:]) and y.isfinite().all()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@each_model
def test_the_gradient_of_the_input_is_the_derivative(name):
    x = torch.randn(1, 20, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(small(name).double().eval(), x, fast_mode=True)


@each_model
def test_a_wrong_input_is_named(name):
    with pytest.raises(ValueError, match=r"\[any, 20, 3\]; got shape \[2, 3, 20\]"):
        small(name)(torch.ones(2, 3, 20))


@each_model
def test_fused_and_reference_training_follow_the_same_loss_curve(name):
    no_dropout = {} if name in ("scacd", "dlinear") else {"dropout": 0.0}
    start, curves = small(name, **no_dropout), []
    series = torch.sin(torch.arange(300.0)[:, None] / torch.tensor([2, 3, 5])) + 0.1 * torch.randn(
        300, 3
    )
    windows = series.unfold(0, 26, 1).mT
    for backend in ("cpu", "reference"):
        torch.manual_seed(1)
        model, curve = copy.deepcopy(start), []
        optimizer = torch.optim.Adam(model.parameters(), lr=1e-2)
        for _ in range(30):
            batch = windows[torch.randint(len(windows), (16,))]
            with tsfast.use_backend(backend):
                loss = (model(batch[:, :20]) - batch[:, 20:]).square().mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            curve.append(loss.item())
        curves.append(curve)
    assert curves[0] == pytest.approx(curves[1], rel=1e-2)
    assert sum(curves[0][-5:]) < 0.9 * sum(curves[0][:5])


def test_scinet_stacks_whose_lengths_do_not_halve():
    forecasts = SCINet(48, 6, 2, stacks=2, levels=3, concat_len=0, single_step=True).forecasts(
        torch.randn(1, 48, 2)
    )
    assert [y.shape for y in forecasts] == [(1, 6, 2), (1, 1, 2)]
    with pytest.raises(ValueError, match=r"levels=3 needs 2\*\*3 steps, and a stack reads only 7"):
        SCINet(7, 6, 2)


@pytest.mark.parametrize("interpolate", [False, True])
def test_adawavenet_never_reads_hidden_points(interpolate):
    model = small("adawavenet", (20, 20, 3), interpolate=interpolate).eval()
    x, mask = torch.randn(2, 20, 3), torch.rand(2, 20, 3) < 0.7
    mask[0, :, 0] = False
    y = model(x.where(mask, torch.nan), mask=mask)
    assert y.isfinite().all() and torch.equal(y, model(x, mask=mask))


def test_adawavenet_upsamples_starting_from_interpolation():
    x = torch.randn(2, 7, 3)
    y = small("adawavenet", (7, 35, 3), upsample=5, interpolate=True)(x)
    torch.testing.assert_close(y[:, ::5], x)
    assert small("adawavenet", (7, 35, 3), upsample=5)(x).shape == y.shape


def test_scanet_takes_calendar_features():
    model, x = small("scanet-mixed", calendar=True).eval(), torch.randn(2, 20, 3)
    first, second = (model(x, calendar=torch.rand(2, 26, 4)) for _ in range(2))
    assert not torch.equal(first, second)
    with pytest.raises(ValueError, match="calendar must be passed"):
        model(x)


def test_scacd_samples_around_its_forecast():
    model, x = small("scacd").eval(), torch.randn(3, 20, 3)
    draws = model.sample(x, 2000, seed=1)
    assert draws.shape == (3, 2000, 6, 3) and draws.std(1).min() > 0.1
    assert torch.equal(model(x), model(x))
    torch.testing.assert_close(draws.mean(1), model(x), rtol=0, atol=0.15)
    torch.testing.assert_close(model.sample(x[1:2], 2000, seed=1), draws[1:2])
