from typing import Literal, NamedTuple

from tsfast.declarations import Activation, Output

Path = Literal["dense", "rank one", "low rank", "covariance"]


class Arguments(NamedTuple):
    mean: Activation  # [problems, n]
    factor: Activation  # [problems, n, rank], or the covariance itself on that path.
    noise: Activation  # [problems, draws, n]
    diag: Activation | None  # [problems, n]
    path: Path
    constant_diag: float  # Used where `diag` is absent.


class Outputs(NamedTuple):
    draws: Output
    report: Output | None  # For a covariance, [problems, 2]: the jitter and the pivot that failed.
