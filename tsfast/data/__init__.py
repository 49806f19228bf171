"""From a user's file to a regular series, and from a series to splits and windows."""

from tsfast.data._problems import DataError
from tsfast.data._problems import listed as listed
from tsfast.data.plot import plot_forecast
from tsfast.data.reader import read
from tsfast.data.synthetic import demo_series
from tsfast.data.writer import to_csv

__all__ = ["DataError", "demo_series", "plot_forecast", "read", "to_csv"]
