"""Quick runs on a short generated series."""

import tsfast
from tests.models.cases import SMALL

# Three columns of very different scale.
SERIES = tsfast.data.demo_series(400) * [1e-3, 1e4, 1] + [0, 5e5, -20]


def quick_fit(name="dlinear", data=SERIES, settings=None, **options):
    options = {"seq_len": 24, "pred_len": 6, "epochs": 2} | options
    own = SMALL[name][1] | (settings or {})
    return tsfast.fit(data, name.removesuffix("-mixed"), settings=own, **options)
