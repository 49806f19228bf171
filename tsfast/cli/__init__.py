"""The `tsfast` command. Commands import torch and pandas late, so `--help` is immediate."""

import logging
import os
import sys
from typing import NoReturn

import typer

from tsfast.cli import apply, bench, demo, fit, inspection

_app = typer.Typer(
    help="Fused kernels for time-series models: train on your file, and forecast from it.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in (
    *(demo.demo, inspection.info, bench.bench, inspection.inspect, fit.fit),
    *(apply.predict, apply.backtest, apply.evaluate),
    *(apply.impute, apply.upsample, apply.anomalies),
):
    _app.command()(_command)


class _ToStandardError(logging.Handler):
    """Looks `sys.stderr` up each time, because a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        if os.environ.get("RANK", "0") == "0":
            print(
                "note: " * (record.levelno >= logging.WARNING) + record.getMessage(),
                file=sys.stderr,
            )


def _fail(message: str, code: int = 1) -> NoReturn:
    print(f"error: {' '.join(message.split())}", file=sys.stderr)
    sys.exit(code)


def main() -> None:
    # OpenMP's idle threads spin for milliseconds by default. On cores that another job also uses,
    # that makes a step tens of times slower. It reads this when torch loads.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    log, handler = logging.getLogger("tsfast"), _ToStandardError()
    log.setLevel(logging.INFO)
    logging.getLogger("tsfast.gate").setLevel(logging.WARNING)
    log.addHandler(handler)
    try:
        code = _app(sys.argv[1:] or ["--help"], prog_name="tsfast", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        code = 130
    except Exception as error:
        if os.environ.get("TSFAST_TRACEBACK"):
            raise
        if hasattr(error, "format_message"):  # Typer's usage errors have no public base class.
            _fail(f"{error.format_message()} See --help.", 2)
        if isinstance(error, OSError) and error.strerror:
            _fail(f"{error.filename}: {error.strerror}" if error.filename else error.strerror)
        _fail(str(error) or type(error).__name__)
    finally:
        log.removeHandler(handler)
    if code == 130:
        _fail("interrupted", code)
    sys.exit(code or 0)
