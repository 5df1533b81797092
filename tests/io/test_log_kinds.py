"""Each kind of log that is easy to misread: the samples, and one made-up day in other words and layouts."""

import datetime as dt
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import bdq
from bdq.io.logs import blocks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SAMPLES = Path(__file__).parents[1] / "data" / "misread"
USUAL = 15, 3, 269.8333, 251
SUPPORT = 14, 0, 464.0714, None


def summary(found):
    return found.table["calls"].sum(), found.table["abandoned"].sum(), found.service_time, found.patience


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("outbound_call_type.csv", USUAL),
        ("outbound_code.csv", USUAL),
        ("rows_of_one_call.csv", USUAL),
        ("billsec_includes_wait.csv", USUAL),
        ("headerless_cdr.csv", USUAL),
        ("thousands_points.csv", SUPPORT),
        ("queue_in_two_cases.csv", SUPPORT),
        ("row_of_units.csv", SUPPORT),
        ("requests.csv", (30, 0, 0.0482667, None)),
        ("ward_stays.csv", (24, 0, 109.91667 * 3600, None)),
        ("queue_log.txt", (12, 2, 259.8, 305)),
        ("queue_log_table.csv", (12, 2, 259.8, 305)),
        ("fit_says_run_fit.csv", (12, 0, None, None)),
        ("compact_times.csv", (12, 0, None, None)),
    ],
)
def test_a_sample_is_read_with_no_flags_and_plan_sends_it_to_fit(name, expected):
    found = bdq.fit(SAMPLES / name)
    assert [x or 0 for x in summary(found)] == pytest.approx([x or 0 for x in expected], rel=1e-5)
    assert "queue" not in found.table.columns
    assert found.table["start"][0].date() == dt.date(2027, 5, 17)
    with pytest.raises(ValueError, match="looks like a log"):
        bdq.read_intervals(SAMPLES / name)


DAY = dt.datetime(2027, 5, 17)
# The arrival, the wait and the talk in seconds. Three hung up.
CALLS = [(32_971, 74, 308), (33_105, 68, 1313), (33_217, 71, 0), (33_488, 8, 402), (33_558, 27, 193), (33_823, 0, 335)]
CALLS += [(34_267, 43, 0), (34_595, 16, 275), (34_669, 90, 70), (35_286, 46, 114), (35_386, 34, 0), (35_675, 12, 356)]
RIGHT = 12, 3, 374, 163


def at(seconds, form="%Y-%m-%d %H:%M:%S"):
    return (DAY + dt.timedelta(seconds=seconds)).strftime(form)


def unix(seconds):
    return 1810512000 + seconds


def word(talk, yes="answered", no="abandoned"):
    return yes if talk else no


def outbound(name, inward, outward):
    return f"start,{name},wait,talk,outcome", lambda n, s, w, t: [f"{at(s)},{inward},{w},{t},{word(t)}", f"{at(s + 9)},{outward},0,{50 + n},{word(n % 3)}"]  # fmt: skip


def events(header, line, joins, answered, hung_up, ended, *more):
    def rows(n, s, w, t):
        steps = [(s, joins), *((s + 1, event) for event in more), *([(s + w, answered), (s + w + t, ended)] if t else [(s + w, hung_up)])]  # fmt: skip
        return [line(n, time, event) for time, event in steps]

    return header, rows


def cdr(n, s, w, t, phone, result):
    answer, lasted = (at(s + w), w + t) if result == "ANSWERED" else ("", w)
    return {"channel": f"SIP/in-{n:08x}", "to": f"SIP/{phone}-{n:08x}", "app": "Dial", "start": at(s), "answer": answer, "end": at(s + lasted), "lasted": lasted, "billed": lasted - w, "result": result, "id": f"{unix(s)}.{n}", "from": 5550100 + n}  # fmt: skip


def ring_all(*order):
    def rows(n, s, w, t):
        legs = cdr(n, s, w, t, 201, "NO ANSWER"), cdr(n, s, w, t, 202, word(t, "ANSWERED", "NO ANSWER")), cdr(n, s, 0, 0, 203, "BUSY")  # fmt: skip
        return [",".join(str(leg[name]) for name in order) for leg in legs]

    return None, rows


FORMS = {
    "Amazon Connect": (
        "ContactId,InitiationMethod,InitiationTimestamp,ConnectedToSystemTimestamp,EnqueueTimestamp,ConnectedToAgentTimestamp,DisconnectTimestamp",
        lambda n, s, w, t: [f"a{n},INBOUND,{at(s - 20)},{at(s - 20)},{at(s)},{at(s + w) if t else ''},{at(s + w + t)}", f"b{n},{('OUTBOUND', 'CALLBACK', 'EXTERNAL_OUTBOUND')[n % 3]},{at(s + 5)},{at(s + 9)},,{at(s + 9)},{at(s + 99)}"],
    ),
    "Five9": outbound("CALL TYPE", "Inbound", "Manual"),
    "in and out": outbound("type", "in", "out"),
    "a flag for outbound": outbound("is_outbound", "false", "true"),
    "a flag for inbound": outbound("Inbound", "Y", "N"),
    "a flag saved as a number": outbound("outbound", "0.0", "1.0"),
    "Spanish directions": outbound("Tipo de llamada", "Entrante", "Saliente"),
    "German codes": outbound("Richtung", "E", "AUS"),
    "directions under any name": outbound("leg", "incoming call", "outgoing call"),
    "transfers": ("call_id,start,wait,talk,outcome,agent", lambda n, s, w, t: [f"{n},{at(s)},{w},{t - 30 * bool(t)},{word(t)},a", *[f"{n},{at(s + w + t - 28)},3,30,answered,b"] * bool(t)]),
    "linked ids": ("calldate,uniqueid,linkedid,duration,billsec,disposition", lambda n, s, w, t: [f"{at(s)},{n}.1,{n}.1,{w // 2},0,NO ANSWER", f"{at(s + w // 2)},{n}.2,{n}.1,{w - w // 2 + t},{t},{word(t, 'ANSWERED', 'NO ANSWER')}"]),
    "rows written twice": ("Session ID,start,wait,talk,outcome", lambda n, s, w, t: [f"s{n},{at(s)},{w},{t},{word(t)}"] * 2),
    "ids that come round": ("call id,start,wait,talk,outcome", lambda n, s, w, t: [f"{n % 8},{at(s)},{w},{t},{word(t)}"]),
    "one id for all": ("call id,start,wait,talk,outcome", lambda n, s, w, t: [f"0,{at(s)},{w},{t},{word(t)}"]),
    "one customer": ("customer id,start,wait,talk,outcome", lambda n, s, w, t: [f"{n // 2},{at(s)},{w},{t},{word(t)}"]),
    "phones that ring": ring_all("id", "result", "end", "answer", "start", "app", "channel", "to", "billed", "lasted"),
    "with no id": ring_all("from", "channel", "to", "app", "start", "answer", "end", "lasted", "billed", "result"),
    "with one time": ring_all("start", "from", "channel", "to", "app", "lasted", "billed", "result", "id"),
    "queue_log": events(None, lambda n, time, event: f"{unix(time)}|{n}.5|desk|SIP/{n % 4}|{event}|1|2", "ENTERQUEUE", "CONNECT", "ABANDON", "BLINDTRANSFER", "RINGNOANSWER", "PAUSE"),
    "events in words": events("Event,Conversation ID,Timestamp", lambda n, time, event: f"{event},{n},{at(time)}", "call.queued", "call.answered", "call.hangup", "call.hangup", "call.ringing"),
    "states": events("time,chat_id,status", lambda n, time, event: f"{at(time)},{n % 9},{event}", "Arrived", "Accepted", "Abandoned", "Closed"),
    "talk with the wait": ("start,answer,end,talk_seconds,result", lambda n, s, w, t: [f"{at(s)},{at(s + w) if t else ''},{at(s + w + t)},{w + t},{word(t)}"]),
    "the same with no answer": ("start,end,wait,talk,result", lambda n, s, w, t: [f"{at(s)},{at(s + w + t)},{w},{t and w + t},{word(t)}"]),
    "the same with no times": ("start,wait,billsec,result", lambda n, s, w, t: [f"{at(s)},{w},{w + t},{word(t)}"]),
    "a duration with the wait": ("start,wait,duration,result", lambda n, s, w, t: [f"{at(s)},{w},{w + t},{word(t)}"]),
    "a duration and an answer": ("start,answered_at,duration,result", lambda n, s, w, t: [f"{at(s)},{at(s + w) if t else ''},{w + t},{word(t)}"]),
    "a unit that the times show": ("start,answer,end,wait,talk", lambda n, s, w, t: [f"{at(s)},{at(s + w) if t else ''},{at(s + w + t)},{1000 * w},{1000 * t}"]),
    "hold within the times": ("start,answer,end,talk,hold", lambda n, s, w, t: [f"{at(s)},{at(s + w) if t else ''},{at(s + w + t)},{t - 40 * bool(t)},{40 * bool(t)}"]),
    "hold for the wait": ("time,holdtime,talktime,status", lambda n, s, w, t: [f"{at(s)},{w},{t},{word(t, 'COMPLETEAGENT', 'ABANDON')}"]),
    "two names for the wait": ("created_at,status,wait_time,time_to_answer,talk_time,queue_length", lambda n, s, w, t: [f"{at(s)},done,{w},{w if t else ''},{t},{n % 3}"]),
    "totals": ("Date,Total Queue,Total Talk,Abandoned", lambda n, s, w, t: [f"{at(s)},{at(w, '%X')},{at(t, '%X')},{word(t, 'NO', 'YES')}"]),
    "a speed of answer": ("start,end,speed of answer,answered", lambda n, s, w, t: [f"{at(s)},{at(s + w + t)},{w if t else ''},{word(t, 'Y', 'N')}"]),
    "an answer time that is a length": ("date,time,answer time,talk time,result", lambda n, s, w, t: [f"{at(s, '%d.%m.%Y,%X')},{at(w, '%X')},{at(t, '%X')},{word(t)}"]),
    "thousands by commas": ("start,wait,talk,result", lambda n, s, w, t: [f'{at(s)},{w},"{t:,}",{word(t)}']),
    "thousands and decimals": ("Beginn;Wartezeit;Gesprächszeit;Ergebnis", lambda n, s, w, t: [f"{at(s, '%d.%m.%Y %H.%M.%S')};{w},0;{f'{t:,}'.replace(',', '.')},0;{word(t, 'angenommen', 'aufgelegt')}"]),
    "units under the names": ("start,wait,talk,result\n,min,min,", lambda n, s, w, t: [f"{at(s)},{w / 60},{t / 60},{word(t)}"]),
    "a rule under the names": ("start|wait|talk|result\n-----|----|----|------", lambda n, s, w, t: [f"{at(s)}|{w}|{t}|{word(t)}"]),
    "capitals": ("ARRIVEDAT,ANSWEREDAT,ENDEDAT,CALLDIRECTION", lambda n, s, w, t: [f"{at(s)},{at(s + w) if t else ''},{at(s + w + t)},IN", f"{at(s)},{at(s)},{at(s + 5)},OUT"]),
    "digits": ("date,start time,wait,talk,result", lambda n, s, w, t: [f"{at(s, '%Y%m%d')},{int(at(s, '%H%M%S'))},{w},{t},{word(t)}"]),
    "one run of digits": ("start,wait,talk,result", lambda n, s, w, t: [f"{at(s, '%Y%m%d%H%M%S')},{w},{t},{word(t)}"]),
    "serial days with commas": ("start;wait;talk;result", lambda n, s, w, t: [f"{46524 + s / 86400:.8f};{w / 86400:.9f};{t / 86400:.9f};{word(t)}".replace(".", ",")]),
    "fractions of a day": ("date,time,wait,talk,result", lambda n, s, w, t: [f"46524,{s / 86400:.8f},{w},{t},{word(t)}"]),
    "a web server's times": ("time,wait,talk,status", lambda n, s, w, t: [f"{at(s, '%d/%b/%Y:%X +0000')},{w},{t},{word(t, 200, 499)}"]),
    "a date in parts": ("year,month,day,time,wait,talk,result", lambda n, s, w, t: [f"2027,May,17,{at(s, '%I:%M:%S %p')},{w},{t},{word(t)}"]),
    "weekdays and zones": ("timestamp,wait,talk,result", lambda n, s, w, t: [f'"{at(s, "%a, %d %b %Y %X")} PDT",{w},{t},{word(t)}']),
}  # fmt: skip


def written(tmp_path, form, calls=CALLS):
    header, rows = FORMS[form]
    lines = [*filter(None, [header]), *(row for n, call in enumerate(calls) for row in rows(n, *call))]
    (tmp_path / "log.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return tmp_path / "log.csv"


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_log_gives_the_same_calls(tmp_path, form):
    found = bdq.fit(written(tmp_path, form))
    assert summary(found) == pytest.approx(RIGHT, rel=1e-5)
    assert found.table.select("start", "calls").rows() == [
        (DAY.replace(hour=9), 6),
        (DAY.replace(hour=9, minute=30), 6),
    ]
    assert all("No column tells the outcome" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    "form", ["transfers", "phones that ring", "queue_log", "thousands and decimals", "units under the names"]
)
def test_ids_of_other_days_are_other_calls_in_blocks_too(tmp_path, monkeypatch, form):
    header, rows = FORMS[form]
    days = [row for day in range(3) for n, (s, w, t) in enumerate(CALLS) for row in rows(n, s + 86400 * day, w, t)]
    (tmp_path / "log.csv").write_text("\n".join([*filter(None, [header]), *days]) + "\n", encoding="utf-8")
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 700)
    assert summary(bdq.fit(tmp_path / "log.csv")) == pytest.approx((36, 9, *RIGHT[2:]))


@pytest.mark.parametrize("form", ["Amazon Connect", "German codes", "queue_log", "linked ids", "with no id"])
@pytest.mark.parametrize("change", [str.upper, str.lower, lambda text: text.replace(",", ";").replace("|", "\t")])
def test_case_separator_and_encoding_change_nothing(tmp_path, form, change):
    path = written(tmp_path, form)
    path.write_bytes(change(path.read_text()).encode("utf-16"))
    assert summary(bdq.fit(path)) == pytest.approx(RIGHT)


def test_talk_that_includes_the_wait_is_seen_though_most_calls_do_not_wait(tmp_path):
    calls = [(33_000 + 97 * n, 60 * (n % 5 == 0), 200) for n in range(30)]
    assert bdq.fit(written(tmp_path, "talk with the wait", calls)).service_time == 200


def test_a_call_counts_in_each_queue_that_answers_it_and_has_not_hung_up_in_one_that_passed_it_on():
    rows = [
        ("a", 0, 10, 100, "Sales"),
        ("a", 110, 20, 200, "Help"),
        ("b", 500, 30, 0, "Sales"),
        ("b", 530, 5, 50, "Help"),
    ]
    rows += [("c", 900, 30, 0, "Sales"), ("c", 930, 40, 0, "HELP")]
    log = pl.DataFrame([(i, at(32_411 + s), w, t, q, word(t)) for i, s, w, t, q in rows], ["call id", "start", "wait", "talk", "queue", "result"], orient="row")  # fmt: skip
    table = bdq.fit(log).table
    assert sorted(table.select("queue", "calls", "abandoned").rows()) == [("Help", 3, 1), ("Sales", 1, 0)]


def test_events_that_are_cut_off_or_turned_away_are_named(tmp_path):
    path = written(tmp_path, "queue_log")
    more = [(32_000, 90, "COMPLETEAGENT"), (35_900, 91, "ENTERQUEUE"), (35_000, 92, "ENTERQUEUE"), (35_300, 92, "EXITWITHTIMEOUT")]  # fmt: skip
    path.write_text(path.read_text() + "".join(f"{unix(s)}|{n}.5|desk|NONE|{event}\n" for s, n, event in more))
    found = bdq.fit(path)
    assert summary(found) == pytest.approx(RIGHT)
    for words in "joining a queue: row 58", "no answer and no end: row 59", "'EXITWITHTIMEOUT': row 60":
        assert words in " ".join(found.notes)


@pytest.mark.parametrize("unit", [0.001, 1, 3600, 86_400])
def test_what_is_too_long_follows_from_the_logs_own_scale(unit):
    rng = np.random.default_rng(0)
    lengths = unit * rng.lognormal(3, 1.5, 3000)
    start = np.datetime64("2027-01-04", "us") + (1e6 * np.sort(rng.uniform(0, 9e5, 3001))).astype("m8[us]")
    found = bdq.fit(pl.DataFrame({"arrival": start, "service (s)": [*lengths, 1e7 * unit]}))
    assert found.service_time == pytest.approx(lengths.mean())
    assert any(re.search("far above the rest.*: row 3001", warning) for warning in found.warnings)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("Admission date,Discharge date", lambda s, days: f"{at(s, '%F')},{at(s + 86400 * days, '%F')}"),
        ("Admission date,Admission time,Discharge date,Discharge time", lambda s, days: f"{at(s, '%d/%m/%Y,%R')},{at(s + 86400 * days, '%d/%m/%Y,%R')}"),
        ("admitted,Length of stay (days)", lambda s, days: f"{at(s)},{days}"),
        ("admitted,los_weeks", lambda s, days: f"{at(s)},{days / 7}"),
        ("check_in,duration", lambda s, days: f"{at(s)},{days - 1}d 24h"),
    ],
)  # fmt: skip
def test_stays_of_days_and_weeks(tmp_path, header, line):
    stays = [(40_000 * n + 60 * n * n, 1 + 7 * n % 23) for n in range(20)]
    (tmp_path / "ward.csv").write_text("\n".join([header, *(line(*stay) for stay in stays)]))
    found = bdq.fit(tmp_path / "ward.csv")
    assert found.table["calls"].sum() == 20
    assert found.service_time == pytest.approx(86_400 * np.mean([days for _, days in stays]))


def test_seconds_from_the_start_of_a_simulation_are_not_a_spreadsheets_days():
    start = np.sort(np.random.default_rng(0).uniform(28_800, 64_800, 200))
    found = bdq.fit(pl.DataFrame({"arrival": start, "end": start + 100}), time_column="arrival", end_column="end")
    assert (found.table.height, found.service_time) == (20, pytest.approx(100))


def lines(header, line):
    return "\n".join([header, *(line(s, w, t) for s, w, t in CALLS)])


@pytest.mark.parametrize(
    ("text", "remedies"),
    [
        (lines("start,wait,talk,result", lambda s, w, t: f"{at(s)},{w},{t},{word(t, 'Sale', '')}"), "--answered Sale --abandoned blank"),
        (lines("start,wait,talk,result", lambda s, w, t: f"{at(s)},{w},{t},code {s % 7}"), "--outcome-column none"),
        (lines("start,wait,talk,result", lambda s, w, t: f"{at(s)},{w / 60},{t / 60},{word(t)}"), "--unit min"),
        (lines("start,wait,talk,result", lambda s, w, t: f"{at(s, '%m/04/%Y %X')},{w},{t},{word(t)}"), "--date-order dmy"),
        (lines("start,wait,talk,result", lambda s, w, t: f"{at(s)},{w},{f'{t:,}'.replace(',', '.')},{word(t)}"), "--decimal ,"),
        (lines("start,ring time,queue time,talk,result", lambda s, w, t: f"{at(s)},{min(w, 5)},{w - min(w, 5)},{t},{word(t)}"), "--wait-column 'ring time+queue time'"),
        (lines("start,wait,duration,result", lambda s, w, t: f"{at(s)},{w},{t and w + t},{word(t)}"), "--talk-column 'duration-wait'"),
        (lines("start,answer,end,ring time", lambda s, w, t: f"{at(s - 0)},{at(s + w) if t else ''},{at(s + w + t)},1"), "--wait-column none"),
        (lines("start,answer,end,talk", lambda s, w, t: f"{at(s)},{at(s + w) if t else ''},{at(s + w + t)},{t * 0.6:.0f}"), "--talk-column none"),
        (lines("start,direction,wait,talk,result", lambda s, w, t: f"{at(s)},7,{w},{t},{word(t)}\n{at(s)},9,0,20,answered"), "--inbound 7"),
        (lines("start,direction,wait,talk,result", lambda s, w, t: f"{at(s)},outbound,{w},{t},{word(t)}"), "--direction-column none"),
        (lines("time,who,event", lambda s, w, t: f"{at(s)},c{s},queued\n{at(s + w)},c{s},{word(t)}\n{at(s + w + t)},c{s},ended"), "--id-column who"),
        (lines("zzz,wait,talk,result", lambda s, w, t: f"{at(s, '%H%M%S')},{w},{t},{word(t)}"), "--time-column zzz"),
        (lines("start,queue,wait,talk,result", lambda s, w, t: f"{at(s)},Продажи,{w},{t},{word(t)}").encode("cp1251"), "--encoding cp1251"),
    ],
    ids=lambda value: value if value[:2] == "--" else "",
)  # fmt: skip
def test_the_remedy_that_a_message_names_leads_to_the_right_calls(tmp_path, command, text, remedies):
    path = tmp_path / "log.csv"
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    try:
        said = " ".join(bdq.fit(path).warnings)
    except ValueError as error:
        said = str(error)
    words = shlex.split(remedies)
    assert all(flag in said for flag in words[::2])

    with warnings.catch_warnings(action="ignore"):
        command("fit log.csv -o calls.csv", *words)
    table = pl.read_csv(tmp_path / "calls.csv")
    mean = table["aht"].dot(table["calls"] - table["abandoned"]) / 9
    assert (table["calls"].sum(), table["abandoned"].sum(), mean) == pytest.approx(RIGHT[:3])
    assert table["mean_wait"].dot(table["calls"]) == pytest.approx(3 * RIGHT[3])


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("time,calls\n9:00,1\n9:30,2\n9:30,4", "--repeats sum"),
        ("time,calls\n2027-10-31 00:30,1\n2027-10-31 01:00,2\n2027-10-31 01:30,1\n2027-10-31 01:00,2\n2027-10-31 01:30,1", "--timezone Europe/London"),
        ("time,calls\n9:00,7", "--interval 15m"),
        ("time,calls,aht\n9:00,3,3:05:00\n9:30,4,4:10:00", "--aht-unit m:ss"),
        ("time,calls,patience\n9:00,3,2\n9:30,4,3", "--patience-column none"),
        ("time,calls,shrinkage\n9:00,3,0.3\n9:30,4,30", "--shrinkage-column none"),
        ("when,n,m\n9:00:10,3,1\n9:00:20,1,1\n9:00:30,3,1", "--calls-column n"),
    ],
)  # fmt: skip
def test_fit_has_the_flags_that_the_reader_of_a_history_names(tmp_path, command, text, remedy):
    (tmp_path / "history.csv").write_text(text)
    said = (
        command("fit history.csv", fails=True)
        if "when" not in text
        else command("plan history.csv --max-mean-wait 9", fails=True)
    )
    assert remedy.split()[0] in said
    command(f"fit history.csv -o calls.csv {remedy}")
    assert pl.read_csv(tmp_path / "calls.csv")["calls"].sum() == 7


def test_a_log_of_one_call_is_still_a_log(tmp_path):
    (tmp_path / "log.csv").write_text("arrival,wait,talk,outcome\n2027-01-04 09:03:17,12,180,answered\n")
    assert bdq.fit(tmp_path / "log.csv").service_time == 180
