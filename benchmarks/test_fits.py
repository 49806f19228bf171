"""A pooled fit at ten times the series, and a backtest at ten times the origins."""

import pytest

import tsfast
from benchmarks import workloads

each_size = pytest.mark.parametrize(("way", "times"), [("base", 1), ("ten times", 10)])


@each_size
def test_pooled_fit(way, times, timed, device):
    work = workloads.pooled_fit(device, 1000 * times)
    assert len(work()) == 12 * 1000 * times
    case = "`fit` and `predict`: 1,000 series of 200 steps"
    timed(work, case, way, memory=(workloads.pooled_fit, 1000 * times))


@each_size
def test_backtest(way, times, timed, device):
    series = tsfast.data.demo_series()
    model = tsfast.fit(series, epochs=1, device=device)
    assert model.backtest(series, origins=100 * times)["origin"].nunique() == 100 * times
    case = "`backtest`: 100 origins, 96x3 to 48"
    timed(lambda: model.backtest(series, origins=100 * times), case, way)
