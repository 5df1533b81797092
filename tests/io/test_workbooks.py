"""What workbooks make hard, and the limits on size in every format."""

import datetime as dt
import struct
import zipfile

import polars as pl
import pytest
import xlsxwriter

import bdq
from bdq.io.load import limits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def write_xlsx(path, rows, formats=(), **options):
    with xlsxwriter.Workbook(path, options) as book:
        sheet = book.add_worksheet()
        for position, number_format in enumerate(formats):
            sheet.set_column(position, position, None, book.add_format({"num_format": number_format}))
        for number, cells in enumerate(rows):
            sheet.write_row(number, 0, cells)
    return path


def write_zip(path, parts):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def ods_row(*cells, repeats=1):
    return f'<table:table-row table:number-rows-repeated="{repeats}">{"".join(cells)}</table:table-row>'


def ods_cell(text=None, repeats=1):
    start = f'<table:table-cell table:number-columns-repeated="{repeats}"'
    if text is None:
        return f"{start}/>"
    return f'{start} office:value-type="string"><text:p>{text}</text:p></table:table-cell>'


def write_ods(path, *more_rows):
    rows = [ods_row(*map(ods_cell, cells)) for cells in (("time", "calls"), ("9:00", "1"), ("9:30", "2"))]
    table = f'<table:table table:name="a">{"".join([*rows, *more_rows])}</table:table>'
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f"<office:document-content>{table}</office:document-content>",
    }
    return write_zip(path, parts)


@pytest.mark.parametrize("date_1904", [False, True])
@pytest.mark.parametrize("duration", ["h:mm:ss", "[h]:mm:ss", "mm:ss"])
@pytest.mark.parametrize("date", ["yyyy-mm-dd", "General"])
def test_both_date_systems(tmp_path, date_1904, duration, date):
    day = 44999 if date_1904 else 46461
    rows = [
        ("Date", "Time", "Calls", "Total handle time"),
        (day, 0, 10, 2000 / 86400),
        (day, 1 / 24, 500, 100_000 / 86400),
    ]
    path = write_xlsx(tmp_path / "a.xlsx", rows, [date, "hh:mm", "0", duration], date_1904=date_1904)
    table = bdq.read_intervals(path).table
    assert table["start"].to_list() == [dt.datetime(2027, 3, 15, 0), dt.datetime(2027, 3, 15, 1)]
    assert table["aht"].to_list() == pytest.approx([200, 200], abs=0.01)


@pytest.mark.parametrize(("cells", "calls"), [((1.125, 938), [1.125, 938]), (("1.125", 938), [1125, 938])])
def test_a_point_is_a_decimal_mark_for_certain_only_in_a_typed_number(tmp_path, cells, calls):
    rows = [("time", "calls", "aht"), ("9:00", cells[0], 200.5), ("9:30", cells[1], 210.5)]
    assert bdq.read_intervals(write_xlsx(tmp_path / "a.xlsx", rows)).table["calls"].to_list() == calls


def test_text_that_could_be_thousands_is_a_question(tmp_path):
    with pytest.raises(ValueError, match=r"row 2: .* --decimal"):
        bdq.read_intervals(write_xlsx(tmp_path / "a.xlsx", [("time", "calls"), ("9:00", "1.250"), ("9:30", "1.300")]))


def test_the_empty_rows_that_end_an_ods_sheet_are_free(tmp_path):
    path = write_ods(tmp_path / "a.ods", ods_row(ods_cell(repeats=16384), repeats=1_048_573))
    assert bdq.read_intervals(path).table["calls"].to_list() == [1, 2]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([ods_row(ods_cell(), repeats=500_000), ods_row(ods_cell(repeats=100), ods_cell("x"))], "spans more"),
        ([ods_row(ods_cell("x", repeats=1000), repeats=1_000_000)], "spans more"),
        ([ods_row(ods_cell("x" * 10_000), repeats=100_000)], "unpacks to more"),
        ([ods_row(ods_cell('<text:s text:c="2000000000"/>'))], "unpacks to more"),
    ],
)
def test_a_small_ods_cannot_fill_the_memory(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        bdq.read_intervals(write_ods(tmp_path / "a.ods", *rows))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("sheet1.xml", '<c r="XFD1048576"><v>1</v></c>'),
        ("sheet1.xml", "<x:c r='AZ1000000'><x:v>1</x:v></x:c>"),
        ("sheet1.xml", f'<row r="1000000">{"<c><v>1</v></c>" * 50}</row>'),
        ("sheet1.bin", struct.pack("<BBI", 0, 4, 1_000_000) + struct.pack("<BBIId", 5, 16, 16_000, 0, 1.0)),
    ],
)
def test_a_far_off_cell_is_refused(tmp_path, name, content):
    with pytest.raises(ValueError, match=r"spans more .* row 1,0"):
        bdq.read_intervals(write_zip(tmp_path / "a.xlsx", {f"xl/worksheets/{name}": content}))


def test_text_that_is_stored_once_counts_each_time(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED", 10**6)
    frame = pl.DataFrame({"remark": ["x" * 30_000] * 50})
    frame.write_parquet(tmp_path / "a.parquet")
    workbook = write_xlsx(tmp_path / "a.xlsx", frame.rows())
    padded = write_zip(tmp_path / "b.xlsx", {"xl/worksheets/sheet1.xml": " " * 10**7})
    for source in frame, tmp_path / "a.parquet", workbook, padded:
        with pytest.raises(ValueError, match="unpacks to more"):
            bdq.read_intervals(source)


@pytest.mark.parametrize(("limit", "message"), [("MAX_ROWS", "20 rows"), ("MAX_CELLS", "20 cells")])
def test_limits_on_shape_hold_for_every_source(tmp_path, monkeypatch, limit, message):
    frame = pl.DataFrame({"hour": range(24), "calls": 5})
    frame.write_csv(tmp_path / "a.csv")
    frame.write_parquet(tmp_path / "a.parquet")
    workbook = write_xlsx(tmp_path / "a.xlsx", frame.rows())

    monkeypatch.setattr(limits, limit, 20)
    for source in frame, frame.lazy(), tmp_path / "a.csv", tmp_path / "a.parquet", workbook:
        with pytest.raises(ValueError, match=f"limit of {message}"):
            bdq.read_intervals(source)


def test_a_file_is_refused_by_its_size(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="larger than the limit"):
        read("time,calls\n9:00,1\n9:30,2")
