import datetime
import zipfile

import polars as pl
import pytest

from bdq.io.write import table_writer, whole_file

HOSTILE = pl.DataFrame({"queue": ["=1+1", " @SUM(A1)", "-2+3", "sales"], "wait": [-1.0, float("inf"), None, 2]})


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def interrupted():
        with whole_file(tmp_path / "plan.csv") as file:
            file.write(b"half")
            raise KeyboardInterrupt

    (tmp_path / "plan.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_text_never_becomes_a_formula(tmp_path):
    for name in "a.csv", "a.xlsx":
        with table_writer(tmp_path / name) as write:
            write(HOSTILE)
    assert (tmp_path / "a.csv").read_text().splitlines()[1:] == ["'=1+1,-1.0", "' @SUM(A1),inf", "'-2+3,", "sales,2.0"]
    sheet = zipfile.ZipFile(tmp_path / "a.xlsx").read("xl/worksheets/sheet1.xml")
    assert b"<t>=1+1</t>" in sheet
    assert b"<f>" not in sheet


def test_times_keep_their_fractions_of_a_second(tmp_path):
    starts = [datetime.datetime(2027, 1, 4, 9, 0, 0, micro) for micro in (0, 250_000)]
    for name in "a.csv", "a.xlsx":
        with table_writer(tmp_path / name) as write:
            write(pl.DataFrame({"start": starts}))
    assert (tmp_path / "a.csv").read_text().splitlines()[1:] == ["2027-01-04 09:00:00", "2027-01-04 09:00:00.250"]
    assert b"hh:mm:ss.000" in zipfile.ZipFile(tmp_path / "a.xlsx").read("xl/styles.xml")
