"""What the models share."""

from torch import Tensor, nn

from tsfast._runtime.checks import check_int, check_sequence


class Forecaster(nn.Module):
    def __init__(self, seq_len: int, pred_len: int, channels: int) -> None:
        super().__init__()
        check_int("seq_len", seq_len)
        check_int("pred_len", pred_len)
        check_int("channels", channels)
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels

    def _check_input(self, x: Tensor) -> None:
        check_sequence("x", x)
        if x.shape[1] != self.seq_len or x.shape[2] != self.channels:
            raise ValueError(
                f"x must be [batch, seq_len, channels] = [any, {self.seq_len}, {self.channels}]; "
                f"got shape {list(x.shape)}"
            )

    def extra_repr(self) -> str:
        return f"seq_len={self.seq_len}, pred_len={self.pred_len}, channels={self.channels}"
