"""The reader beside pandas when that is told the format, and on a tenth of the rows."""

import numpy as np
import pandas as pd
import pytest

import tsfast
from benchmarks import workloads

# The rows and columns, the delimiter and the decimal mark, and the format of the times.
FILES = {
    "17,420 x 7, ISO times": (17_420, 7, ",.", "%Y-%m-%d %H:%M:%S"),
    "200,000 x 1, AM/PM times": (200_000, 1, ",.", "%m/%d/%Y %I:%M:%S %p"),
    "400 x 500, semicolons and decimal commas": (400, 500, ";,", "%Y-%m-%d %H:%M:%S"),
}


@pytest.mark.parametrize("way", ["pandas", "tsfast", "a tenth of the rows"])
@pytest.mark.parametrize("case", FILES)
def test_reading(case, way, timed, tmp_path, on_cpu_only):
    rows, columns, (delimiter, decimal), form = FILES[case]
    rows //= 10 if "tenth" in way else 1
    values = np.random.default_rng(0).normal(size=(rows, columns)).round(4)
    frame = pd.DataFrame(values, pd.date_range("2000-01-01", periods=rows, freq="10min"))
    path, marks = tmp_path / "data.csv", {"sep": delimiter, "decimal": decimal}
    frame.add_prefix("x").to_csv(path, date_format=form, **marks)

    def run():
        if way == "pandas":
            return pd.read_csv(path, index_col=0, parse_dates=[0], date_format=form, **marks)
        return tsfast.data.read(path)

    result = run()
    np.testing.assert_allclose(result, frame, rtol=1e-12)
    assert (result.index == frame.index).all()
    timed(run, case, way, memory=None if way == "pandas" else (workloads.reading, str(path)))
