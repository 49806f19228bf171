"""A native model says how it runs."""

import logging
import warnings

import pytest
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import tsfast
from standins import upstream
from tests.models.cases import SMALL, small
from tsfast._runtime import gate
from tsfast.backends import FallbackWarning
from tsfast.interop import explain

each_model = pytest.mark.parametrize("name", SMALL)


@each_model
def test_an_untouched_model_is_fused_throughout(name):
    model, state = small(name), torch.get_rng_state()
    whole, *parts = explain(model)
    assert str(whole) == f"(the model): {type(model).__name__}'s whole pass, fused"
    assert parts and all(part.swapped for part in parts)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_hook_is_named_and_not_called(caplog, monkeypatch):
    model = small("adawavenet")
    hook = model.encoder[0].widen.register_forward_hook(lambda *_: pytest.fail("it was called"))
    apart = {part.path: part.reason for part in explain(model) if not part.swapped}
    assert apart == {
        "": "its part encoder.0.widen carries a hook",
        "encoder.0": "its part Linear carries a hook",
    }
    hook.remove()
    model.encoder[0].widen.register_forward_hook(lambda *_: None)
    monkeypatch.setattr(gate, "_said", set())
    with caplog.at_level(logging.INFO, "tsfast.gate"):
        for _ in range(2):
            model(torch.randn(1, 20, 3))
    assert caplog.text.count("encoder.0.widen carries a hook") == 1


def test_inside_another_model():
    model = nn.Sequential(tsfast.nn.S3(1, 2), small("scanet-mixed", calendar=True))
    assert [(part.path, part.swapped) for part in explain(model)[:2]] == [("0", True), ("1", True)]
    model.append(upstream.SeriesDecomp(3, False))
    assert [swap.path for swap in explain(model)] == ["2"] and "0: S3, fused" in str(explain(model))


@pytest.mark.parametrize("swapped", [False, True])
def test_float64_is_said_once_for_each_model(swapped):
    for _ in range(2):
        trees = nn.Sequential(upstream.TslibTree(3, 0), upstream.TslibTree(3, 1))
        model = (tsfast.accelerate(trees) if swapped else small("scinet")).double()
        with warnings.catch_warnings(
            record=True, action="always", category=FallbackWarning
        ) as said:
            for batch in (1, 2):
                model(torch.randn(batch, 20, 3, dtype=torch.float64))
        assert len(said) == 1 and "float64" in str(said[0].message)
        assert "float64" in explain(model)[0].reason


@each_model
def test_the_flop_counter_counts_both_passes(name):
    model, x = small(name).eval(), torch.randn(4, 20, 3)

    def flops(backend):
        with tsfast.use_backend(backend), FlopCounterMode(display=False) as counter:
            y = model(x)
            forward = counter.get_total_flops()
            y.sum().backward()
        return forward, counter.get_total_flops() - forward

    assert flops("auto") == pytest.approx(flops("reference"), rel=0.1)
