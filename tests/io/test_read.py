import datetime as dt

import polars as pl
import pytest
import xlsxwriter

import bdq

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CALLS, AHT = [987, 1204.5, 0], [185, 200, 45]
CLEAN = "start,calls,aht\n2027-03-15 09:00,987,185\n2027-03-15 09:30,1204.5,200\n2027-03-15 10:00,0,45\n"
FORMS = {
    "clean": CLEAN,
    "shouted, tabs, unsorted": "START\tCALLS OFFERED\tAHT\n2027-03-15T10:00\t0\t45\n2027-03-15T09:00\t987\t185\n"
    "2027-03-15T09:30\t1204.5\t200",
    "continental": "sep=;\nCall report;;\n\nDatum;Zeit;Anrufe;AHT\n15.03.2027;9:00;987;3:05\n;9:30;1.204,5;3:20\n"
    ";10:00;-;0:45\nSumme;;2.191,5;\n",
    "American": 'Date,Time,Volume,Avg Handle Time\n3/15/27,9:00 AM,987,0:03:05\n3/15/27,9:30 AM,"1,204.5",0:03:20\n'
    '3/15/27,10:00 AM,,0:00:45\n,,"2,191.5",\nPrinted by Reports 4\n',
    "minutes, by their ends": "Interval End,Calls,AHT (min)\n15 Mar 2027 09:30,987,3.083333\n15 Mar 2027 10:00,1204.5,3.333333\n"
    "15 Mar 2027 10:30,0,0.75",
    "serial numbers": "Time,Calls,AHT\n46461.375,987,0.0021412037\n46461.395833,1204.5,0.0023148148\n46461.416667,0,0.0005208333",
    "Amazon Connect": "QueueName,ChannelType,TimeStamp,IntervalDuration,IncomingContactVolume,AverageHandleTime\n"
    "A,VOICE,2027-03-15T09:00:00Z,30mins,987,185\nA,VOICE,2027-03-15T09:30:00Z,30mins,1204.5,200\n"
    "A,VOICE,2027-03-15T10:00:00.000Z,30mins,0,45",
    "Genesys history": "Interval Start UTC Date,Queue,Offered,Interactions Handled,Total Handle Time (Seconds)\n"
    "2027-03-15T09:00Z,A,987,900,166500\n2027-03-15T09:30Z,A,1204.5,1000,200000\n2027-03-15T10:00Z,A,0,2,90",
    "Calabrio": "Sales,20270315 09:00,20270315 09:30,987,170,15,20\nSales,20270315 09:30,20270315 10:00,1204.5,190,10,20\n"
    "Sales,20270315 10:00,20270315 10:30,0,40,5,1",
    "Avaya CMS": "Date:,3/15/2027\nTime,Avg Speed Ans,ACD Calls,Avg ACD Time,Avg ACW Time,Aban Calls\nTotals,:05,2100,3:00,:12,91.5\n"
    "9:00 - 9:30AM,:05,900,2:50,:15,87\n9:30 - 10:00AM,:07,1200,3:10,:10,4.5\n10:00 - 10:30AM,,0,:45,,0",
}


def is_the_clean_table(table):
    assert table["calls"].to_list() == CALLS
    assert table["aht"].to_list() == pytest.approx(AHT, abs=1e-3)
    assert table["start"].dt.time().to_list() == [dt.time(9), dt.time(9, 30), dt.time(10)]
    assert table["start"].dtype == pl.Time or table["start"][0].date() == dt.date(2027, 3, 15)
    assert set(table["interval"]) == {1800}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_the_same_table(read, form):
    is_the_clean_table(read(FORMS[form]).table)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    table = read("queue,time,calls\r\nCafé,9:00,1\r\nCafé,9:30,1\r\nMüll,9:00,2".encode(encoding)).table
    assert table["queue"].to_list() == ["Café", "Café", "Müll"]


def test_workbooks_and_parquet(tmp_path):
    starts = [dt.datetime(2027, 3, 15, 9) + dt.timedelta(minutes=30 * k) for k in range(3)]
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "Forecast")
        formats = [book.add_format({"num_format": f}) for f in ("yyyy-mm-dd", "hh:mm", "0", "[h]:mm:ss")]
        for name in "March", "April":
            sheet = book.add_worksheet(name)
            sheet.write_row(2, 1, ["Date", "Time", "Calls", "AHT"])
            for row, (start, calls, aht) in enumerate(zip(starts, CALLS, AHT, strict=True), 3):
                for column, value in enumerate((start.date(), start.time(), calls, aht / 86400)):
                    sheet.write(row, column + 1, value, formats[column])
    with pytest.raises(ValueError, match="'March' and sheet 'April' each hold a table; choose one with --sheet"):
        bdq.read_intervals(tmp_path / "a.xlsx")
    is_the_clean_table(bdq.read_intervals(tmp_path / "a.xlsx", sheet="march").table)
    frame = pl.DataFrame({"start": starts, "calls": CALLS, "aht": [dt.timedelta(seconds=s) for s in AHT]}, strict=False)
    frame.with_columns(pl.col("start").dt.replace_time_zone("America/Denver")).write_parquet(tmp_path / "a.parquet")
    is_the_clean_table(bdq.read_intervals(tmp_path / "a.parquet").table)


@pytest.mark.parametrize(
    "grid",
    [
        "Date,09:00,09:30,Total\n2027-03-15,1,2,3\n2027-03-16,3,4,7\nTotal,4,6,10",
        "Week 11\nInterval,15/03/2027,16/03/2027\n09:00,1,3\n09:30,2,4",
        ",Mon,Tue\n09:00,1,3\n09:30,2,4",
    ],
)
def test_a_grid_either_way_round(read, grid):
    table = read(grid).table
    assert table["calls"].to_list() == [1, 2, 3, 4]
    assert table["elapsed"].diff().to_list() == [None, 1800, 84600, 1800]


def test_clock_changes_and_night_shifts_leave_no_gap(read):
    times = "00:30+01:00", "01:00+01:00", "01:30+01:00", "01:00+00:00", "01:30+00:00"
    marked = "time,calls\n" + "".join(f"2027-10-31 {time},{k}\n" for k, time in enumerate(times))
    local = marked.replace("+01:00", "").replace("+00:00", "")
    night = "time,calls\n23:00,0\n23:30,1\n0:00,2\n0:30,3\n1:00,4"
    for table in read(marked).table, read(local, timezone="Europe/London").table, read(night).table:
        assert table["calls"].to_list() == [0, 1, 2, 3, 4]
        assert set(table["elapsed"].diff()[1:]) == {1800}


@pytest.mark.parametrize(
    ("content", "message", "hint", "calls"),
    [
        ("time,calls\n3/4/2027 9:00,1\n3/4/2027 9:30,2", "row 2: .* --date-order", {"date_order": "dmy"}, [1, 2]),
        ("time,calls,aht\n9:00,1,3.5\n9:30,2,4", "row 2: .* --aht-unit", {"aht_unit": "min"}, [1, 2]),
        ("time,calls,aht\n9:00,1,3:05:00\n9:30,2,4:10:00", "row 2: .* --aht-unit m:ss", {"aht_unit": "m:ss"}, [1, 2]),
        ("time,offered,forecast\n9:00,1,1\n9:30,2,4", "row 3; .* --calls-column", {"calls_column": "3"}, [1, 4]),
        ("time,calls\n9:00,1\n9:30,2\n9:30,4", "row 4 repeats .* row 3.* --repeats", {"repeats": "sum"}, [1, 6]),
        ("time;calls\n9:00;1,250\n9:30;2,500", "row 2: .* --decimal", {"decimal": ","}, [1.25, 2.5]),
        ("time,calls\n9:00,1", "--interval", {"interval": 900}, [1]),
        ("wann,x,y\n9:00,1,5\n9:30,2,6", "--calls-column", {"calls_column": "x+y"}, [6, 8]),
    ],
)
def test_what_is_ambiguous_names_the_row_and_the_flag(read, content, message, hint, calls):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **hint).table["calls"].to_list() == calls


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("987", "many"), "row 2: 'many' .* not a number"),
        (CLEAN.replace("987", "-987"), "row 2: .* negative"),
        (CLEAN.replace("09:30", "09:70"), "row 3: .* not a date or time"),
        (CLEAN.replace("03-15 10", "02-30 10"), "row 4 .* does not exist"),
        (CLEAN.replace("1204.5", "1,204"), "row 3 has more cells"),
        (CLEAN.replace("987", '"987'), "never closed"),
        (CLEAN + "2027-03-15 10:30,1,1\n2027-03-15 10:37,1,1", "row 6 starts 7 min"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0\0\1\2\3" * 9, "not a CSV"),
        (b"PK\x03\x04 torn", "not a readable xlsx"),
        (b"PAR1 torn", "not a readable Parquet"),
    ],
)
def test_no_bad_row_is_dropped(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_what_was_left_out_or_filled_in_is_noted(read):
    notes = " ".join(read(FORMS["American"]).notes)
    for said in "row 5: totals", "row 6: remarks", "blank in row 4", "month first", "3 rows, at intervals of 30 min":
        assert said in notes


@pytest.mark.parametrize(
    ("name", "rows", "interval"),
    [
        ("na_bank_calls_5min", 27_716, 300),
        ("genesys_queue_performance_detail", 48, 1800),
        ("servicedesk_hourly_2019", 8410, 3600),
        ("chile_hourly_offered", 2000, 3600),
    ],
)
def test_real_files_need_no_flags(real_data, name, rows, interval):
    table = bdq.read_intervals(real_data / f"{name}.csv").table
    assert (table.height, table["interval"][0]) == (rows, interval)
    assert "bank" in name or 20 < table["aht"].median() < 600
