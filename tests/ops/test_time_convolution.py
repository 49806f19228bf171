import pytest
import torch
import torch.nn.functional as F

import cases
from tsfast import ops


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(("taps", "dilation"), [(3, 2), (4, 1), (2, 3)])
def test_it_is_conv1d_with_same_padding(taps, dilation):
    x, weight, bias = cases.time_convolution(2, 9, 3, 4, taps).tensors
    expected = F.conv1d(x.mT, weight, bias, padding="same", dilation=dilation).mT
    torch.testing.assert_close(ops.time_convolution(x, weight, bias, dilation=dilation), expected)
