"""Each path of `cholesky_sample` and of the spectral transform, on both sides of each rule."""

import importlib

import pytest

import cases
from benchmarks import passes

cholesky = importlib.import_module("tsfast.ops.cholesky_sample")
spectral = importlib.import_module("tsfast.ops.parity_spectral_mix")

PATHS = {"dense": "dense", "low rank": "low rank", "LAPACK": None}
SHAPES = [
    *((256, size, rank) for size, rank in ((16, 2), (32, 2), (32, 4), (64, 4), (64, 8), (64, 16))),
    *(
        (32, size, rank)
        for size, rank in ((128, 16), (128, 32), (128, 64), (128, 128), (400, 100), (400, 200))
    ),
    *((1, size, rank) for size, rank in ((64, 64), (128, 8), (128, 32), (400, 25), (400, 100))),
]


@pytest.mark.parametrize(
    ("shape", "way"),
    [
        (s, way)
        for s in SHAPES
        for way in PATHS
        if way != "dense" or s[1] <= cholesky.MAX_DENSE_SIZE
    ],
    ids=str,
)
def test_cholesky_path(shape, way, timed, monkeypatch, on_cpu_only):
    call, chosen = (
        cases.cholesky_sample(*shape, draws=5),
        cholesky.choose_path(*shape) == PATHS[way],
    )
    monkeypatch.setattr(cholesky, "choose_path", lambda *_: PATHS[way])
    passes.check_one_sample(call, "cpu")
    case = f"`cholesky_sample` {'x'.join(map(str, shape))}"
    timed(passes.both_passes(call, "cpu"), case, way, seconds=0.1, chosen=chosen)


@pytest.mark.parametrize("way", ["product", "FFT"])
@pytest.mark.parametrize("length", [192, 512, 1024, 2048])
def test_spectral_transform(length, way, timed, monkeypatch, on_cpu_only):
    call = cases.parity_spectral_mix(32, length, 4, 16)
    chosen = (length <= 2 * spectral.MAX_PRODUCT_STEPS) == (way == "product")
    monkeypatch.setattr(spectral, "MAX_PRODUCT_STEPS", length if way == "product" else 0)
    passes.check_one_sample(call, "cpu")
    timed(
        passes.both_passes(call, "cpu"),
        f"`parity_spectral_mix` 32x{length}x64",
        way,
        seconds=0.1,
        chosen=chosen,
    )
