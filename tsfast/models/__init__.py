"""Forecasters from `[batch, seq_len, channels]` to `[batch, pred_len, channels]`."""

from tsfast.models._base import Forecaster as Forecaster
from tsfast.models.adawavenet import AdaWaveNet
from tsfast.models.dlinear import DLinear
from tsfast.models.scacd import SCACD
from tsfast.models.scanet import SCANet
from tsfast.models.scinet import SCINet

__all__ = ["SCACD", "AdaWaveNet", "DLinear", "SCANet", "SCINet"]
