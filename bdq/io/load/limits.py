"""How large a table may be. A year of quarter-hours for 50 queues is 55 MB, 1.75 million rows and 7 million cells."""

from __future__ import annotations

MAX_BYTES = 500 * 2**20
MAX_UNPACKED = 500 * 2**20
MAX_ROWS = 10_000_000
MAX_COLUMNS = 16_384  # as in a spreadsheet
MAX_CELLS = 60_000_000


def check_file(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES >> 20} MB; split it")


def check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED:
        raise ValueError(f"the content unpacks to more than the limit of {MAX_UNPACKED >> 20} MB; split it")


def check_shape(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"the table has more than the limit of {MAX_ROWS:,} rows; split it")
    if columns > MAX_COLUMNS:
        raise ValueError(f"the table has more than the limit of {MAX_COLUMNS:,} columns")
    if rows * columns > MAX_CELLS:
        raise ValueError(f"the table has more than the limit of {MAX_CELLS:,} cells; split it, or drop unused columns")
