import re

import numpy as np
import pandas as pd
import pytest
import torch

from tsfast.data import DataError
from tsfast.data.scaling import Scaler
from tsfast.data.splits import split_windows
from tsfast.data.windows import windows


def test_the_ett_split():
    parts = split_windows("ett-hourly", 17420, 96, 48)
    assert [len(part) for part in parts[:3]] == [8497, 2833, 2833]
    assert (parts.validation[0] + 96, parts.test[0] + 96, parts.test[-1] + 144) == (
        8640,
        11520,
        14400,
    )


def test_too_few_rows_are_told_how_many_would_do():
    with pytest.raises(DataError, match="has 100 rows") as caught:
        split_windows("70/10/20", 100, 96, 24)
    needed = int(re.search(r"at least (\d+)", str(caught.value))[1])
    assert needed < 250 and all(split_windows("70/10/20", needed, 96, 24))
    with pytest.raises(ValueError, match="add up to 100"):
        split_windows("70/20/20", 1000, 96, 24)


def test_filling_never_looks_ahead_and_a_constant_column_is_kept():
    frame = pd.DataFrame({"a": [np.nan, 1, 3, np.nan, 100], "b": 0.1})
    values, observed = Scaler.of(frame, 3).standardise(frame)
    np.testing.assert_allclose(values.T, [[0, -1, 1, 1, 98], [0] * 5], atol=1e-9)
    assert observed[:, 0].tolist() == [False, True, True, False, True]


def test_windows_are_views():
    rows = torch.randn(10, 3)
    cut = windows(rows, 4, offset=2)
    assert torch.equal(cut[1], rows[3:7]) and cut[1].data_ptr() == rows[3].data_ptr()
