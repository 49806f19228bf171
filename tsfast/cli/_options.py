"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from tsfast.data.reader import Request

Reader = Callable[[], "Request"]

Folder = Annotated[Path, Argument(metavar="DIR", help="A folder that `tsfast fit --out` wrote.")]
Device = Annotated[str, Option(help="Such as cpu, cuda or cuda:1.")]
AllowNegative = Annotated[
    bool, Option("--allow-negative", help="Even for columns that were never negative.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Out = Annotated[Path | None, Option("--out", "-o", help="Write the CSV here, not to the terminal.")]


def names(text: str | None) -> list[str] | None:
    """A comma-separated list. A name that holds a comma goes in double quotes."""
    import csv

    return None if text is None else next(csv.reader([text], skipinitialspace=True))


def numbers(flag: str, text: str | None, kind: Callable[[str], Any]) -> list[Any] | None:
    try:
        return None if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} takes numbers with commas between them; got {text!r}") from None


def _read(
    file: Annotated[
        Path, Argument(help="CSV, TSV, .npy, .npz, Parquet, .xlsx or .tsf, also gzipped.")
    ],
    columns: Annotated[str | None, Option(help="Read only these, such as HUFL,OT.")] = None,
    time_column: Annotated[str | None, Option(help="Its name, or none to count rows.")] = None,
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 01/02/2024.")
    ] = None,
    timezone: Annotated[str | None, Option(help="Of local times, such as Europe/Berlin.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, Option(help="Of the text, such as cp1250.")] = None,
    header: Annotated[bool | None, Option(help="Whether the first row names the columns.")] = None,
    sheet: Annotated[str | None, Option(help="Of a workbook.")] = None,
    missing: Annotated[
        list[str] | None, Option(help="More markers of missing values: --missing=-9999,***")
    ] = None,
    id_column: Annotated[
        str | None, Option(help="It names each row's series in a long table; or none.")
    ] = None,
    transpose: Annotated[bool | None, Option(help="Whether each row is a series.")] = None,
) -> "Request":
    options = {name: value for name, value in locals().items() if name != "file"}
    from tsfast.data.reader import Request

    markers = [marker for text in missing or () for marker in names(text) or ()]
    return Request(file, options | {"columns": names(columns), "missing": markers or None})


def reads_file(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter `read` with FILE and the reader's options."""
    file, *options = inspect.signature(_read).parameters.values()
    own = [file if p.name == "read" else p for p in inspect.signature(command).parameters.values()]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {parameter.name: arguments.pop(parameter.name) for parameter in (file, *options)}
        for name in ("out", "plot", "events"):
            target = arguments.get(name)
            if (
                target
                and target.is_file()
                and given["file"].exists()
                and target.samefile(given["file"])
            ):
                raise ValueError(f"--{name} would overwrite the input, {target}")
        command(read=functools.partial(_read, **given), **arguments)

    wrapper.__signature__ = inspect.Signature([*own, *options])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {
        parameter.name: parameter.annotation for parameter in (*own, *options)
    }
    return wrapper
