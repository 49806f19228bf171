"""Whether S3 helps: without it, with frozen scores, and with learned scores, over five seeds."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.accuracy.common import data_folder, runs, scored, series, spread
from benchmarks.tables import markdown
from tsfast.nn import S3

SEEDS, SEGMENTS = 5, (4, 8)
ARMS = {"no S3": None, "frozen scores": False, "learned scores": True}
SETS = ("ArrowHead", "BasicMotions", "GunPoint", "ItalyPowerDemand")
STEPS, BATCH, WIDTH = 300, 16, 32
# These and the dropout were chosen by cross-validation on training parts.
STRETCHES, SHIFT = 24, 1 / 20


def _moved(s3: S3 | None) -> bool:
    return s3 is not None and any(order != sorted(order) for order in s3.order())


def forecasting() -> str:
    rows = [["model", *ARMS, "runs whose order moved"]]
    for model in ("scinet", "dlinear"):
        row = [{"scinet": "SCINet", "dlinear": "DLinear"}[model]]
        for learned in ARMS.values():
            options = {} if learned is None else {"s3": SEGMENTS, "s3_frozen": not learned}
            done = runs(series("etth1"), model, SEEDS, split="ett-hourly", **options)
            row.append(scored(done, digits=4))
        rows.append([*row, f"{sum(_moved(run.s3) for run in done)} of {SEEDS}"])
    return markdown(rows)


def _read(name: str, part: str) -> tuple[Tensor, list[str]]:
    """A .ts file has a line for each sample: its channels and then its label, between colons."""
    text = (data_folder() / "classification" / f"{name}_{part}.ts").read_text()
    samples = [line.split(":") for line in text.split("@data")[1].split()]
    values = [
        [list(map(float, channel.split(","))) for channel in sample[:-1]] for sample in samples
    ]
    return torch.tensor(values).mT, [sample[-1] for sample in samples]


class _Classifier(nn.Module):
    """Dilated convolutions with batch norm, pooled by their maximum and each stretch's mean."""

    def __init__(self, channels: int, classes: int, learned: bool | None) -> None:
        super().__init__()
        self.s3 = None if learned is None else S3(segments_per_layer=SEGMENTS, learn_order=learned)
        self.layers = nn.Sequential(nn.BatchNorm1d(2 * channels, affine=False))
        for inputs, taps, dilation in ((2 * channels, 9, 1), (WIDTH, 5, 4), (WIDTH, 5, 12)):
            convolution = nn.Conv1d(inputs, WIDTH, taps, padding="same", dilation=dilation)
            self.layers.extend([convolution, nn.BatchNorm1d(WIDTH), nn.ReLU()])
        self.head = nn.Sequential(nn.Dropout(0.5), nn.Linear((STRETCHES + 1) * WIDTH, classes))

    def forward(self, x: Tensor) -> Tensor:
        x = (x if self.s3 is None else self.s3(x)).mT
        maps = self.layers(torch.cat([x, x.diff(prepend=x[..., :1])], dim=1))
        means = F.adaptive_avg_pool1d(maps, STRETCHES).flatten(1)
        return self.head(torch.cat([means, maps.amax(2)], dim=1))


def _shifted(x: Tensor) -> Tensor:
    """Each sample moved in time, by up to SHIFT of its length either way."""
    samples, length, _ = x.shape
    most = max(int(SHIFT * length), 1)
    steps = torch.arange(length) + torch.randint(-most, most + 1, (samples, 1))
    return x.take_along_dim(steps.clamp(0, length - 1)[..., None], dim=1)


def _trained(x: Tensor, y: Tensor, learned: bool | None, seed: int) -> _Classifier:
    """For a fixed number of steps. These sets have no validation part, and nothing is chosen."""
    torch.manual_seed(seed)
    model = _Classifier(x.shape[2], int(y.max()) + 1, learned)
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for batch in torch.randint(
        len(x), (STEPS, BATCH), generator=torch.Generator().manual_seed(seed)
    ):
        optimizer.zero_grad()
        F.cross_entropy(model(_shifted(x[batch])), y[batch], label_smoothing=0.1).backward()
        optimizer.step()
        schedule.step()
    return model.eval().requires_grad_(False)


def _accuracy(name: str, learned: bool | None, seed: int) -> tuple[float, bool]:
    (x, labels), (test_x, test_labels) = _read(name, "TRAIN"), _read(name, "TEST")
    classes = sorted(set(labels))
    y, test_y = (torch.tensor(list(map(classes.index, each))) for each in (labels, test_labels))
    model = _trained(x, y, learned, seed)
    return (model(test_x).argmax(1) == test_y).float().mean().item(), _moved(model.s3)


def classification() -> str:
    rows = [["data set", *ARMS, "runs whose order moved"]]
    for name in SETS:
        arms = [
            [_accuracy(name, learned, seed) for seed in range(SEEDS)] for learned in ARMS.values()
        ]
        moved = sum(moved for _, moved in arms[-1])
        rows.append(
            [name, *(spread([share for share, _ in arm]) for arm in arms), f"{moved} of {SEEDS}"]
        )
    return markdown(rows)
