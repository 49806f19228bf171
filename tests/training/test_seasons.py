import numpy as np
import pytest

from tsfast.training.seasons import season_in


@pytest.mark.parametrize(
    ("season", "rows", "count"),
    [(4, 60, 50), (7, 200, 1), (12, 144, 1), (24, 900, 3), (52, 500, 1)],
)
def test_a_season_is_found_under_a_trend_and_noise(season, rows, count):
    rng, steps = np.random.default_rng(0), np.arange(rows)[:, None]
    angle = 2 * np.pi * steps / season + rng.random(count) * 6
    values = np.sin(angle) + 0.5 * np.sin(2 * angle) + 0.02 * steps
    values += rng.normal(0, 0.3, values.shape)
    values[rng.random(values.shape) < 0.03] = np.nan
    assert season_in(values) == season


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shape", [(40, 1), (300, 1), (2000, 8)])
def test_noise_walks_lines_and_constants_have_none(shape, seed):
    noise = np.random.default_rng(seed).normal(size=shape)
    for values in (noise, noise.cumsum(0), np.ones(shape), np.ones(shape).cumsum(0)):
        assert season_in(values) == 1
