"""`tsfast fit`."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from tsfast.cli._options import AllowNegative, Device, Json, Reader, names, numbers, reads_file
from tsfast.cli._output import print_json, print_scores


@reads_file
def fit(
    read: Reader,
    model: Annotated[str, Option(help="scinet, adawavenet, scanet, scacd or dlinear.")] = "scinet",
    task: Annotated[
        str | None, Option(help="forecast, or for adawavenet impute or upsample.")
    ] = None,
    seq_len: Annotated[int | None, Option(help="Steps of input.")] = None,
    pred_len: Annotated[int | None, Option(help="Steps to forecast.")] = None,
    split: Annotated[str | None, Option(help="Such as 70/10/20, last-48 or ett-hourly.")] = None,
    target: Annotated[str | None, Option(help="Forecast only these columns, from all.")] = None,
    preset: Annotated[str | None, Option(help="Named settings, such as etth1-96.")] = None,
    settings: Annotated[
        list[str] | None,
        Option(
            "--set", metavar="NAME=VALUE", help="A model setting, such as levels=4. Repeatable."
        ),
    ] = None,
    s3: Annotated[str | None, Option(help="S3 layers in front, by segments: 4,8,16.")] = None,
    s3_frozen: Annotated[bool, Option("--s3-frozen", help="Do not learn their order.")] = False,
    mask: Annotated[str | None, Option(help="To impute: random or extended.")] = None,
    mask_rate: Annotated[float | None, Option(help="To impute: the hidden share.")] = None,
    ratio: Annotated[int | None, Option(help="To upsample: by this factor.")] = None,
    loss: Annotated[str | None, Option(help="l1, mse, or for scacd crps.")] = None,
    epochs: Annotated[int | None, Option(help="The most epochs.")] = None,
    patience: Annotated[int | None, Option(help="Stop after so many without gain.")] = None,
    batch_size: Annotated[int | None, Option(help="Windows in a step, over all processes.")] = None,
    lr: Annotated[float | None, Option(help="Adam's first learning rate.")] = None,
    lr_decay: Annotated[float | None, Option(help="Its factor for each epoch.")] = None,
    seed: Annotated[int | None, Option(help="Of the weights, the order and dropout.")] = None,
    steady: Annotated[bool | None, Option(help="Hold the forecast near a linear one.")] = None,
    pooled: Annotated[
        bool | None, Option(help="Make each series a sample of one model, and not a channel.")
    ] = None,
    allow_negative: AllowNegative = False,
    backend: Annotated[str | None, Option(help="auto, cpu, triton or reference.")] = None,
    device: Device = "cpu",
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep the model here.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in DIR.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the model in DIR.")] = False,
    as_json: Json = False,
) -> None:
    """Train a model on FILE, and score it on the file's last part."""
    options = {name: v for name, v in locals().items() if name not in ("read", "as_json")}
    options.update(
        target=names(target),
        s3=numbers("--s3", s3, int),
        settings=dict(map(_setting, settings or ())),
    )
    from tsfast import training

    with progress_bar() as progress:
        report = training.fit(read(), **options, progress=progress).report
    if os.environ.get("RANK", "0") != "0":
        return
    if as_json:
        print_json(report)
        return
    print(
        f"Trained for {report['epochs']} epoch(s) in {report['seconds']:.1f} s on the "
        f"{report['backend']} backend, and kept epoch {report['best_epoch']}."
    )
    print_scores(model, report)
    if "model_share" in report:
        print(f"The model's share is {report['model_share']:.0%}, beside a linear forecast.")
    if "s3_order" in report:
        print(f"S3 order: {report['s3_order']}")
    print("The model was not saved; --out DIR saves it." if out is None else f"Saved in {out}.")


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE; got {text!r}")
    name = name.strip().replace("-", "_")
    literal = f"[{value.strip('[]()').rstrip(',')}]" if "," in value else value.lower()
    try:
        return name, json.loads(literal)
    except ValueError:
        return name, value


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int, int], None] | None]:
    """On a terminal. Elsewhere the line that each epoch logs is enough."""
    if not sys.stderr.isatty() or os.environ.get("RANK", "0") != "0":
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda epoch, done, steps: bar.update(
            task, description=f"epoch {epoch}", completed=done, total=steps + 1
        )
