import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bdq
from bdq.io.logs import blocks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAMPLE = next((Path(__file__).parents[1] / "data").rglob("per_call_log.csv"))
DAY = dt.datetime(2027, 4, 19)
# The arrival, wait and talk in seconds. The last crosses midnight.
CALLS = [(33_010, 5, 100), (32_500, 40, None), (34_300, 0, 300), (36_111, 30, 200), (86_390, 25, 200)]


def at(seconds, form="%Y-%m-%d %H:%M:%S"):
    return (DAY + dt.timedelta(seconds=seconds)).strftime(form)


def asterisk(start, wait, talk):
    answer, channel, result = (
        (at(start + wait), f"SIP/10{wait % 2}-0000{start:x}", "ANSWERED") if talk else ("", "", "NO ANSWER")
    )
    cells = "", "555", "600", "from-trunk", '""A, B"" <555>', "SIP/trunk-01", channel, "Queue", "support,t"
    times = at(start), answer, at(start + wait + (talk or 0))
    return (
        ",".join(f'"{x}"' for x in (*cells, *times)) + f',{wait + (talk or 0)},{talk or 0},"{result}","DOCUMENTATION"'
    )


FORMS = {
    "durations": ("Account,Start time,Queue time,Talk time,Disposition", lambda s, w, t: f"{s},{at(s)},{w},{t or ''},{'Answered' if t else 'Abandoned in queue'}"),
    "times": ("arrived_at,answered_at,ended_at,abandoned", lambda s, w, t: f"{at(s)},{at(s + w) if t else ''},{at(s + w + (t or 0))},{int(not t)}"),
    "times of day": (
        "date\tarrival\tanswer\tend\tresult",
        lambda s, w, t: f"270419\t{at(s, '%X')}\t{at(s + w, '%X') if t else '0:00:00'}\t{at(s + w + (t or 0), '%X')}\t{'AGENT' if t else 'HANG'}",
    ),
    "Spanish": ("Fecha;Hora;Espera;Conversación;Resultado", lambda s, w, t: f"19/04/2027;{at(s, '%X')};{at(w, '%X')};{t or 0},0;{'Atendida' if t else 'Abandonada'}"),
    "American": ("Calls report\n\nTimestamp,Wait (ms),Talk (ms),Wrap-up (ms),Status\nlocal,ms,ms,ms,text", lambda s, w, t: f"{at(s, '%m/%d/%Y %I:%M:%S %p')},{1000 * w},{1000 * (t or 9) - 9000},{9000 * bool(t)},{'completed' if t else 'missed'}"),
    "Unix": ("created,time_to_answer,time_to_abandon,handle_time,outcome", lambda s, w, t: f"{1808092800 + s},{w if t else ''},{'' if t else w},{t or ''},{'handled' if t else 'lost'}"),
    "offsets": ("start,duration,billsec,disposition", lambda s, w, t: f"{at(s, '%Y-%m-%dT%H:%M:%S.000+02:00')},{w + (t or 0)},{t or 0},{'ANSWERED' if t else 'NO ANSWER'}"),
    "Asterisk": (None, asterisk),
}  # fmt: skip


def written(tmp_path, form, calls=CALLS, more=()):
    header, line = FORMS[form]
    path = tmp_path / "log.csv"
    path.write_text(
        "\n".join([*filter(None, [header]), *(line(*call) for call in calls), *more]) + "\n", encoding="utf-8"
    )
    return path


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_log_gives_the_same_fit(tmp_path, form):
    found = bdq.fit(written(tmp_path, form))
    assert (found.service_time, found.scv, found.patience) == pytest.approx((200, 0.125, 100))
    assert (found.demand_cv, found.availability) == (None, None)
    assert found.table.height == 30
    busy = found.table.filter(pl.col("calls") > 0).select(
        pl.col("start").dt.strftime("%F %R"), "calls", "abandoned", "aht"
    )
    assert busy.rows() == [
        ("2027-04-19 09:00", 2, 1, 100),
        ("2027-04-19 09:30", 1, 0, 300),
        ("2027-04-19 10:00", 1, 0, 200),
        ("2027-04-19 23:30", 1, 0, 200),
    ]


@pytest.mark.parametrize("form", ["American", "Asterisk"])
def test_a_large_file_is_read_in_blocks_to_the_same_result(tmp_path, monkeypatch, form):
    path = written(tmp_path, form, [*CALLS * 4, (40_000, -7, 50), *CALLS * 3])
    with pytest.warns(UserWarning, match="1 row with a negative wait"):
        whole = bdq.fit(path)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 300)
    with pytest.warns(UserWarning, match=f"negative wait: row {21 if form == 'Asterisk' else 25}"):
        assert_frame_equal(bdq.fit(path).table, whole.table)


def test_frames_and_parquet_keep_their_types(tmp_path, monkeypatch):
    start, wait, talk = zip(*CALLS, strict=True)
    frame = pl.DataFrame(
        {"arrival": [DAY + dt.timedelta(seconds=s) for s in start], "talk": talk, "answered": [bool(t) for t in talk]}
    )
    frame = frame.with_columns(
        pl.col("arrival").dt.replace_time_zone("Europe/Paris"), wait=pl.duration(seconds=pl.Series(wait))
    )
    frame.write_parquet(tmp_path / "log.parquet")
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 10)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 2)
    for source in frame, tmp_path / "log.parquet":
        found = bdq.fit(source)
        assert (found.service_time, found.patience, found.table["start"][0]) == (200, 100, DAY.replace(hour=9))


def test_each_kind_of_impossible_row_is_counted_and_named(tmp_path):
    bad = [
        "1,soon,5,60,Answered",
        "2,2027-02-30 09:00:00,5,60,Answered",
        f"3,{at(9)},-4,60,Answered",
        f"4,{at(9)},4,n/k,Answered",
    ]
    bad += [
        f"5,{at(9)},4,,Answered",
        f"6,{at(9)},4,90000,Answered",
        f"7,{at(9)},4,9,Teleported",
        f"8,{at(9)},0,,Abandoned",
    ]
    with pytest.warns(UserWarning, match="Left out") as seen:
        found = bdq.fit(
            written(
                tmp_path, "durations", CALLS * 5, [*bad, f"9,{at(9)},0,,Busy", "10,1970-01-01 00:00:01,1,1,Answered"]
            )
        )
    said = " ".join(found.notes)
    for words in (
        "2 rows with a time that cannot be read: rows 27, 28",
        "negative wait: row 29",
        "cannot be read: row 30",
    ):
        assert words in said
    for words in (
        "no handle time: row 31",
        "over a day: row 32",
        "means): row 33",
        "queued: row 34",
        "'Busy': row 35",
        "rest: row 36",
    ):
        assert words in said
    assert (len(seen), found.table["calls"].sum(), found.service_time) == (7, 25, 200)


def test_words_and_columns_that_are_not_known_are_asked_for(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("a,b,c,d\n" + "".join(f"{at(s)},{w},{t or ''},{'X' if t else 'Y'}\n" for s, w, t in CALLS))
    columns = {"wait_column": "b", "talk_column": "3", "outcome_column": "d"}
    with pytest.raises(ValueError, match=r"'X', 'Y' .* --answered and --abandoned"):
        bdq.fit(path, **columns)
    assert bdq.fit(path, **columns, answered="x", abandoned="Y").patience == 100

    path.write_text(
        "start,wait,talk,outcome\n" + "".join(f"{at(s)},{w / 60},{(t or 0) / 60},answered\n" for s, w, t in CALLS)
    )
    with pytest.raises(ValueError, match="--unit"):
        bdq.fit(path)
    found = bdq.fit(path, unit="min")
    assert (found.service_time, found.patience) == (pytest.approx(160), None)
    assert "cannot tell the patience: nobody hung up" in " ".join(found.notes)


def test_the_command_writes_a_file_that_plan_reads_with_the_flags_that_it_prints(command, tmp_path):
    assert "bdq fit" in command(f"plan {SAMPLE} --service-level 80% --answer-within 20", fails=True)
    assert "bdq fit" in command(f"sweep {SAMPLE} --service-level 80% --answer-within 20", fails=True)
    out = command(f"fit {SAMPLE} -o calls.csv --report fit.html")
    assert "238.40 s" in out
    table = bdq.read_intervals(tmp_path / "calls.csv").table
    assert table["calls"].to_list() == [4, 6, 8, 6]
    assert "Mean patience" in (tmp_path / "fit.html").read_text()
    assert "misses the target in 0 of 4" in command(out.splitlines()[-1].strip().removeprefix("bdq "))


def test_a_real_log_needs_no_flags(real_data):
    path = real_data / "technion_call_log_february.txt"
    found, rows = bdq.fit(path), pl.read_csv(path, separator="\t", infer_schema_length=None)
    served, gone = rows.filter(outcome="AGENT"), rows.filter(pl.col("q_time") > 0, outcome="HANG")
    assert found.table["calls"].sum() == served.height + gone.height
    assert found.service_time == pytest.approx(served["ser_time"].mean())
    assert found.patience == pytest.approx((served["q_time"].sum() + gone["q_time"].sum()) / gone.height)
    assert found.table["service_level"].dot(found.table["calls"]) == pytest.approx((served["q_time"] <= 20).sum())
    assert np.average(
        found.comparison["fitted_abandon_probability"], weights=found.comparison["calls"]
    ) == pytest.approx(np.average(found.comparison["real_abandon_probability"], weights=found.comparison["calls"]))
