"""Each kind of table that is easy to misread, in other words and layouts than the samples'."""

import unicodedata

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def starts(table):
    return [str(start)[:-3] for start in table["start"]]


@pytest.mark.parametrize(
    "header",
    [
        "Interval,Calls Handled,Avg Talk,Inbound Calls Offered (net),Avg. Handle Time incl. wrap [s]",
        "Slot,ANSWEREDCALLS,AVGTALKTIME,CALLSOFFERED,AVGHANDLETIME",
        "Period,Answered,Talk (s),Offered voice,Average handling time voice",
        "Franja,Llamadas atendidas,Tiempo medio de conversación,Nº de llamadas recibidas,Tiempo medio de operación",
        "Horário,Chamadas atendidas,Tempo falado,Qtd. ligações oferecidas,Tempo médio de atendimento",
        "Tranche horaire,Appels répondus,DMC,Nombre d'appels reçus,Durée moyenne de traitement",
        "Uhrzeit,Angenommene Anrufe,Gesprächszeit,Anrufvolumen,Ø Bearbeitungszeit (Sek.)",
    ],
)
def test_offered_calls_and_handle_time_win_over_their_parts(read, header):
    result = read(f"{header}\n9:00,30,150,34,200\n9:30,20,160,25,210")
    assert result.table.select("calls", "aht").rows() == [(34, 200), (25, 210)]
    assert f"Not used: {header.split(',')[1]!r}, {header.split(',')[2]!r}." in result.notes


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("time,answered,talk time,Ofered,aht", "'Ofered', or else 'answered'.*--calls-column"),
        ("time,answered,talk time,Aangeboden,aht", "'Aangeboden', or else 'answered'.*--calls-column"),
        ("time,answered,talk time,Offered no short,aht", "'Offered no short', or else.*--calls-column"),
        ("time,answered,talk time,offered,Afhandeltijd", "'Afhandeltijd', or else 'talk time'.*--aht-column"),
        ("time,answered,talk time,offered,Avg Hnadle Time", "'Avg Hnadle Time', or else.*--aht-column"),
        ("time,calls,talk time,Offered (excl. short),aht", "'calls' or 'Offered .*--calls-column"),
    ],
)
def test_a_likelier_column_is_not_passed_over(read, header, message):
    with pytest.raises(ValueError, match=message):
        read(f"{header}\n9:00,30,150,34,200\n9:30,20,160,25,210")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("time,,,calls\n11:30,to,12:00 PM,1\n12:00,to,12:30 PM,1\n12:30,to,1:00 PM,1\n1:00,to,1:30 PM,1", ["11:30", "12:00", "12:30", "13:00"]),
        ("calls,From,To\n1,1:00,1:30PM\n1,1:30,2:00PM", ["13:00", "13:30"]),
        ("time,,,,calls\n11:00,-,11:30,PM,1\n11:30,-,12:00,AM,1", ["23:00", "23:30"]),
        ("time,AM/PM,calls\n11:00,AM,1\n12:00,PM,1\n1:00,PM,1", ["11:00", "12:00", "13:00"]),
        ("hour,half,calls\n11,am,1\n12,pm,1\n1,pm,1", ["11:00", "12:00", "13:00"]),
        ("time,calls\n11:00,1\n12:00,1\n1:00,1", ["11:00", "12:00", "13:00"]),
        ("11am,1\nNoon,2\n1pm,1", ["11:00", "12:00", "13:00"]),
        ("Heure;Appels\nMinuit;1\n1h;2\n2h00;1", ["00:00", "01:00", "02:00"]),
        ("Zeit;Anrufe\n9 Uhr;1\n10:00 Uhr;2", ["09:00", "10:00"]),
        ("Día;Mes;Año;Hora;Minuto;Llamadas\n3;abril;2027;9;0;5\n3;abril;2027;9;30;6", ["2027-04-03 09:00", "2027-04-03 09:30"]),
        ("Tag;Monat;Jahr;Zeit;Anrufe\n1;2;27;9:00;5\n1;2;27;9:30;5\n2;2;27;9:00;6", ["2027-02-01 09:00", "2027-02-01 09:30", "2027-02-02 09:00"]),
        ("date,After Hours,Hours open,calls\n2027-03-01,0,8,5\n2027-03-02,1,10,6\n2027-03-03,0,9,7", ["2027-03-01 00:00", "2027-03-02 00:00", "2027-03-03 00:00"]),
        ("date,Peak time,calls\n2027-03-01,10:30,5\n2027-03-02,11:00,6\n2027-03-03,9:00,7", ["2027-03-01 00:00", "2027-03-02 00:00", "2027-03-03 00:00"]),
        ("queue,date,Rush Time,calls\nA,2027-03-01,10,5\nA,2027-03-02,11,6\nB,2027-03-01,10,7", ["2027-03-01 00:00", "2027-03-02 00:00", "2027-03-01 00:00"]),
        ("Data;Hora;Chamadas\n04/01/2027 (segunda-feira);9:00;1\n04/01/2027 (segunda-feira);9:30;1", ["2027-01-04 09:00", "2027-01-04 09:30"]),
        ('start,calls\n"1/4/27, Mon 9:00 AM",1\n"1/4/27, Mon 9:30 AM",1', ["2027-01-04 09:00", "2027-01-04 09:30"]),
        ("Date;Heure;Jour;Appels\n01/04/2027;9:00;jeudi;1\n01/04/2027;9:30;jeudi;1", ["2027-04-01 09:00", "2027-04-01 09:30"]),
        ("Week start,Date,Time,Calls\n2027-03-15,2027-03-16,9:00,1\n2027-03-15,2027-03-16,9:30,1", ["2027-03-16 09:00", "2027-03-16 09:30"]),
        ("Exported,Time,Date,Calls\n2027-04-01 08:12,9:00,2027-03-16,1\n2027-04-01 08:12,9:30,2027-03-16,1", ["2027-03-16 09:00", "2027-03-16 09:30"]),
    ],
)  # fmt: skip
def test_times(read, content, expected):
    assert starts(read(content).table) == expected


@pytest.mark.parametrize(
    ("content", "seconds"),
    [
        ("start,Interval length (min),calls\n9:00,15,1\n10:00,15,2", 900),
        ("Inicio;Duración;Llamadas\n9:00;00:15:00;1\n10:00;00:15:00;2", 900),
        ("start,Granularity,calls\n9:00,PT30M,1\n10:00,PT30M,2", 1800),
        ("start,interval,calls\n9:00,900,1\n10:00,900,2", 900),
        ("start,end,calls\n9:00:00,9:14:59,1\n10:00:00,10:14:59,2", 900),
        ("start,end,calls\n2027-03-15 23:30,2027-03-16 00:00,1", 1800),
        ("start,end,calls\n2027-10-31 01:30+01:00,2027-10-31 01:00+00:00,1", 1800),
    ],
)
def test_a_stated_length_is_used(read, content, seconds):
    table = read(content).table
    assert set(table["interval"]) == {seconds}
    assert "aht" not in table.columns


@pytest.mark.parametrize(
    "content",
    [
        "Week,Time,Calls\n1,9:00,1\n1,9:30,2\n2,9:00,1\n2,9:30,2",
        "Time,Calls\n9:00,1\n9:30,2\n9:00,1\n9:30,2",
        "Date,Calls,Vak\n2027-03-01,5,1\n2027-03-01,6,2\n2027-03-02,5,1\n2027-03-02,6,2",
        "Time,Calls\n" + "".join(f"2027-03-01 {(hour - 1) % 12 + 1}:00,5\n" for hour in range(24)),
    ],
)
def test_adding_different_times_is_never_suggested(read, content):
    with pytest.raises(ValueError, match="repeats the time") as caught:
        read(content)
    assert "--repeats" not in str(caught.value)
    assert any("may be at different times" in warning for warning in read(content, repeats="sum").warnings)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("time,calls,Queue\n9:00,1,4\n9:30,2,0\n10:00,3,4", {"": 6}),
        ("time,calls,Calls in queue,Queue time\n9:00,1,4,0:12\n9:30,2,0,0:30", {"": 3}),
        ("time,Skill,calls\n9:00,101,1\n9:00,102,2\n9:30,101,3\n9:30,102,4", {"101": 4, "102": 6}),
        ("Heure;Activité;Appels\n9:00;SAV;1\n9:00;Vente;2\n9:30;SAV;3", {"SAV": 4, "Vente": 2}),
        ("time,Afdeling,calls\n9:00,A,1\n9:00,B,2\n9:30,A,3", {"A": 4, "B": 2}),
        ("queue,time,calls\nA,9:00,1\nA,9:30,1\nB,9:00,2\nTotal,9:00,3\nTotal,9:30,1", {"A": 2, "B": 2}),
        ("queue,time,calls\nA,9:00,1\nA,9:30,1\nB,9:00,2\nAll queues,9:00,3\nAll queues,9:30,1", {"A": 2, "B": 2}),
        ("queue,time,calls\nA,9:00,5\nA,9:30,5\nSeguro Total,9:00,2\nSummary Billing,9:00,1", {"A": 10, "Seguro Total": 2, "Summary Billing": 1}),
        ("queue,time,calls\nTotal Care,9:00,5\nTotal Care,9:30,5", {"": 10}),
        ("time,Sales Calls,Sales AHT,Sales UK Calls,Sales UK AHT\n9:00,1,100,2,200\n9:30,3,100,4,200", {"Sales": 4, "Sales UK": 6}),
        ("Zeit;Anrufe DE;Anrufe EN;AHT\n9:00;10;2;200\n9:30;30;4;200", {"DE": 40, "EN": 6}),
        ("Hora;Llamadas de Ventas;TMO de Ventas;Llamadas Retención;TMO Retención\n9:00;1;100;2;200\n9:30;3;100;4;200", {"Ventas": 4, "Retención": 6}),
        (",Sales,,Service,\nTime,Offered,AHT,Offered,AHT\n9:00,1,100,2,200\n9:30,3,100,4,200", {"Sales": 4, "Service": 6}),
        ("time,Offered_A,AHT_A,Offered_B,AHT_B\n9:00,1,100,2,200\n9:30,3,100,4,200", {"A": 4, "B": 6}),
        ("time,tags,calls\n9:00,a;b;c;d,1\n9:30,a;b;c;d,2\n10:00,a;b;c;d,2\n10:30,a;b;c;d,2\n11:00,a;b;c;d,2", {"": 9}),
    ],
)  # fmt: skip
def test_queues(read, content, expected):
    table = read(content).table
    if "queue" in table.columns:
        assert dict(table.select("queue", "calls").group_by("queue").sum().rows()) == expected
    else:
        assert {"": table["calls"].sum()} == expected


def two_queues(first, second):
    return b"queue,time,calls\n%s,9:00,1\n%s,9:30,2\nOther,9:00,4\nOther,9:30,4" % (first, second)


@pytest.mark.parametrize(
    "twin", [unicodedata.normalize("NFD", "Café").encode(), "Café\u200b".encode(), "CAFÉ".encode(), b"Caf\xe9"]
)
def test_spellings_of_one_name_are_one_queue(read, twin):
    assert read(two_queues("Café".encode(), twin)).table["queue"].to_list() == ["Café", "Café", "Other", "Other"]


@pytest.mark.parametrize("twin", [b"Sal\xffes", b"Sal\xe9s", b"Sales\xef\xbf\xbd", b"Sales."])
def test_names_that_look_alike_are_a_warning(read, twin):
    assert "look alike" in read(two_queues(b"Sales", twin)).warnings[0]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Sprzedaż", "cp1250"),
        ("Účty", "cp1250"),
        ("Příjem", "cp1250"),
        ("Πωλήσεις", "cp1253"),
        ("Satış", "cp1254"),
        ("営業", "cp932"),
        ("サポート", "cp932"),
        ("销售", "gbk"),
        ("영업", "cp949"),
        ("Rückruf", "cp850"),
    ],
)
def test_a_code_page_that_cannot_be_told_is_a_question(read, name, encoding):
    content = two_queues(name.encode(encoding), name.encode(encoding))
    with pytest.raises(ValueError, match=f"{name!r} in .*--encoding"):
        read(content)
    assert name in read(content, encoding=encoding).table["queue"]


@pytest.mark.parametrize("name", ["Cartões", "Retenção", "España", "Clientèle", "Größe", "Réclamations", "Købe"])
def test_western_words_need_no_flag(read, name):
    assert name in read(two_queues(name.encode("cp1252"), name.encode("cp1252"))).table["queue"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,calls,AHT (s)\n9:00,1,3.2\n9:30,2,3.4", "only 3.33 s.*--aht-unit"),
        ("time,calls,AHT (ms)\n9:00,1,200\n9:30,2,200", "only 0.2 s.*--aht-unit"),
        ("time,calls,Handle time\n9:00,5,1000\n9:30,10,2100\n10:00,20,3900\n10:30,8,1650", "'Handle time/calls'"),
        ("Semana;Dia;Hora;Chamadas\n32;3;9:00;\n32;3;9:30;", "'Chamadas' has no numbers"),
        ("Day,Time,Zahl\n3,9:00,\n3,9:30,", "cannot tell which .* holds the calls"),
        ("Mitternachts,5\n1:00,6\n2:00,7", "row 1: 'Mitternachts' .* not a date or time"),
        ("time,calls,shrinkage\n9:00,1,0.3\n9:30,1,30", "row 2: .* looks like a share"),
        ("time,calls,shrinkage\n9:00,1,30%\n9:30,1,100%", "row 3: .* not below 100%"),
        ("time,calls,patience\n9:00,1,2\n9:30,1,3", "no clear unit.*--patience-column none"),
        ("Anruf;Beginn;Dauer\n701;09:01:12;80\n702;09:01:50;95\n703;09:07:03;60\n704;09:20:41;61", "one row for each call"),
        ("start,end,calls\n9:00,9:30,1\n9:30,10:30,1\n10:30,11:00,1", "row 3 lasts 60 min"),
    ],
)  # fmt: skip
def test_an_unlikely_outcome_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_total_is_divided_as_the_flag_says(read):
    table = read("time,calls,talk,wrap,n\n9:00,5,800,200,4\n9:30,9,900,100,5", aht_column="talk+wrap/n").table
    assert table["aht"].to_list() == [250, 200]


def test_blank_settings_are_filled_and_said(read):
    result = read("Hora;Llamadas;Paciencia (min);Reductores\n9:00;1;2;20%\n9:30;3;;40 %\n10:00;1;3;")
    assert result.table["patience"].to_list() == pytest.approx([120, 150, 180])
    assert result.table["shrinkage"].to_list() == pytest.approx([0.2, 0.4, 0.35])
    assert [warning.split(":")[1] for warning in result.warnings] == [
        " Patience is missing in row 3",
        " Shrinkage is missing in row 4",
    ]


@pytest.mark.parametrize(
    ("content", "hints", "first", "minutes", "agents"),
    [
        ("Shift,Start,End,Agents\nEarly,8:00,9:30,3\nLate,10:00,11:00,2", {}, "08:00", 30, [3, 3, 3, 0, 2, 2]),
        ("Von;Bis;Anzahl\n8:00;10:00;3\n9:00;11:00;2", {}, "08:00", 60, [3, 5, 2]),
        ("Agent,Shift\n1001,11:00-13:00\n1002,12:00-14:00\n1003,OFF", {}, "11:00", 60, [1, 2, 1]),
        ("Nome;Entrada;Saída\nAna;9:00;11:00\nRui;9:00;11:00", {}, "09:00", 60, [2, 2]),
        ("date,start,end,staff\n2027-03-15,23:00,01:00,2\n2027-03-16,02:00,03:00,1", {}, "2027-03-15 23:00", 60, [2, 2, 0, 1]),
        ("start,end,agents\n22:00,06:00,1\n05:00,22:00,2", {}, "00:00", 60, [1] * 5 + [3] + [2] * 16 + [1] * 2),
        ("start,end,agents\n9:00,10:00,3\n11:00,12:00,2", {}, "09:00", 60, [3, 0, 2]),
        ("start,end,A,B\n9:00,11:00,3,1\n11:00,12:00,2,5", {"agents_column": "A+B"}, "09:00", 60, [4, 4, 7]),
        ("start,A,B\n9:00,3,1\n9:30,2,5", {"agents_column": "A+B"}, "09:00", 30, [4, 7]),
    ],
)  # fmt: skip
def test_rosters(read, content, hints, first, minutes, agents):
    table = read(content, columns=("agents",), **hints).table
    assert (starts(table)[0], set(table["interval"]), table["agents"].to_list()) == (first, {60 * minutes}, agents)


@pytest.mark.parametrize(("end", "message"), [("5:00", "write AM or PM"), ("", "no end"), ("9:00", "no end")])
def test_a_shift_needs_a_clear_end(read, end, message):
    with pytest.raises(ValueError, match=f"row 3: .*{message}"):
        read(f"Agent,Start,End\nA,8:00,12:00\nB,9:00,{end}\nC,8:00,12:00", columns=("agents",))


def test_a_long_column_of_repeated_cells_keeps_its_values_and_its_rows(read):
    lines = [f"{minute // 60}:{minute % 60:02};{minute % 7},5;3:0{minute % 3}" for minute in range(1440)]
    table = read("\n".join(["time;calls;aht", *lines])).table
    assert table["calls"].to_list() == [minute % 7 + 0.5 for minute in range(1440)]
    assert table["aht"].to_list() == [180 + minute % 3 for minute in range(1440)]

    lines[1300] = "21:40;many;3:00"
    with pytest.raises(ValueError, match="row 1302: 'many'"):
        read("\n".join(["time;calls;aht", *lines]))


@pytest.mark.parametrize(
    ("content", "hints", "first", "days"),
    [
        ("Month,Calls\nJan 2027,5\nFeb 2027,6\nMar 2027,7", {}, "2027-01-01", [31, 28, 31]),
        ("Period,Calls\n2027-11,5\n2027-12,6\n2028-02,7", {}, "2027-11-01", [30, 31, 29]),
        ("Year,Month,Calls\n2027,1,5\n2027,2,6\n2027,3,7", {}, "2027-01-01", [31, 28, 31]),
        ("Jahr;Monat;Anrufe\n2027;Februar;5\n2027;März;6\n2027;April;7", {}, "2027-02-01", [28, 31, 30]),
        ("date,calls\n2027-01-31,5\n2027-02-28,6\n2027-03-31,7", {}, "2027-01-01", [31, 28, 31]),
        ("date,calls\n01/01/2027,5\n01/04/2027,6\n01/07/2027,7", {"date_order": "dmy"}, "2027-01-01", [90, 91, 92]),
        ("when,calls\n03/2027,5\n04/2027,6\n05/2027,7", {"time_column": "when"}, "2027-03-01", [31, 30, 31]),
    ],
)
def test_each_month_has_its_own_length(read, content, hints, first, days):
    result = read(content, **hints)
    assert (starts(result.table)[0][:10], (result.table["interval"] / 86400).to_list()) == (first, days)
    assert result.table["calls"].to_list() == [5, 6, 7]
    assert "nothing of its peak" in result.warnings[0]


@pytest.mark.parametrize(
    ("content", "hints", "expected"),
    [
        ("Month,Day,Time,Calls\nMay,3,9:00,1\nMay,3,9:30,2\nMay,4,9:00,1", {}, ["2001-05-03 09:00", "2001-05-03 09:30", "2001-05-04 09:00"]),
        ("m,d,Time,Calls\n5,3,9:00,1\n5,3,9:30,2\n5,4,9:00,1", {"date_column": "m+d"}, ["2001-05-03 09:00", "2001-05-03 09:30", "2001-05-04 09:00"]),
        ("Date,Time,Calls\n31-Dec,9:00,1\n31-Dec,9:30,2\n1-Jan,9:00,1", {}, ["2001-12-31 09:00", "2001-12-31 09:30", "2002-01-01 09:00"]),
        ("start,calls\nFeb 28 23:00,1\nFeb 29 00:00,2", {}, ["2004-02-28 23:00", "2004-02-29 00:00"]),
        ("Datum;Zeit;Anrufe\n17.5.;9:00;1\n17.5.;9:30;2", {}, ["2001-05-17 09:00", "2001-05-17 09:30"]),
        ("Weekday,Date,Time,Calls\nMon,June 7,9:00,1\nMon,June 7,9:30,2", {}, ["2004-06-07 09:00", "2004-06-07 09:30"]),
    ],
)  # fmt: skip
def test_dates_with_no_year_get_one_with_a_warning(read, content, hints, expected):
    result = read(content, **hints)
    assert starts(result.table) == expected
    assert ["have no year" in warning for warning in result.warnings] == [True]


@pytest.mark.parametrize(
    ("content", "seconds"),
    [
        ("time,calls,aht\n9:00,1,45ms\n9:30,2,48.27 ms", [0.045, 0.04827]),
        ("time,calls,aht\n9:00,1,2 weeks\n9:30,2,3d 12h", [1_209_600, 302_400]),
        ("time,calls,aht\n,,min\n9:00,1,3\n9:30,2,4", [180, 240]),
    ],
)
def test_handle_times_from_milliseconds_to_weeks(read, content, seconds):
    assert read(content).table["aht"].to_list() == pytest.approx(seconds)
