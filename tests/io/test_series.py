"""Series as spreadsheets, archives and instruments write them. Each must give its values and its step."""

import datetime
import zoneinfo

import numpy as np
import openpyxl
import pytest
import scipy.io.wavfile
import xarray
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.io.series import read_series
from jaxspec.runtime.notes import naming_flags

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.AssumptionWarning")
VALUES = np.round(1200 + 500 * np.sin(np.arange(80) / 2) + 40 * np.random.default_rng(0).normal(size=80))
ROWS, DAY = np.arange(80), 86400
START = datetime.datetime(1999, 11, 20)


def write(path, row, header=None, step=DAY, rows=ROWS, above=(), below=(), times=None):
    times = times or [START + datetime.timedelta(seconds=step * n) for n in range(80)]
    lines = [row.format(t=times[n], v=VALUES[n], n=n, s=n * step) for n in rows]
    (path / "s.csv").write_text("\n".join([*above, *filter(None, [header]), *lines, *below]) + "\n", encoding="utf-8")
    return path / "s.csv"


def assert_read(series, step, rows=ROWS):
    np.testing.assert_array_equal(series.values, np.where(np.isin(ROWS, rows), VALUES, np.nan))
    assert series.step == (None if step is None else pytest.approx(step, rel=1e-6))


DATED = [
    ("{t:%Y-%m-%d},{v}", "date,value", DAY),
    ("{t.month}/{t.day}/{t.year},{v}", "date,value", DAY),
    ("{t:%d/%m/%y},{v}", None, DAY),
    ("{t:%d.%m.%Y};{v:.0f},0", "Datum;Wert", DAY),
    ("{t:%d.%m.%Y} {v:.0f},0", None, DAY),
    ("{t:%d-%b-%Y}\t{v}", "Date\tFlow rate", DAY),
    ('"{t:%B %d, %Y}","{v:,.0f}"', "date,value", DAY),
    ("{t:%d %b %Y} {v}", None, DAY),
    ("{t:%Y%m%d},{v}", None, DAY),
    ("{t:%Y%m%d%H%M} {v}", "TIMESTAMP TA", 1800),
    ("{t:%Y%m%dT%H%M%S},{v}", None, 3600),
    ("{t:%Y-%j},{v}", "date,value", DAY),
    ("{t:%Y-%m-%d %H:%M},{v:.0f}", None, 3600),
    ("{t:%Y-%m-%d %H:%M:%S},{v:.0f}", "time,count", 60),
    ("{t:%m/%d/%Y %I:%M %p},{v}", "time,value", 3600),
    ("{t:%m/%d/%Y %I:%M:%S %p} {v}", None, 3600),
    ("{t:%a %b %d %H:%M:%S %Y},{v}", "when,value", 3600),
    ("{t:%Y-%m-%dT%H:%M:%S}+05:30,{v}", "time,value", 3600),
    ("{t:%Y-%m-%d %H:%M:%S.%f} UTC,{v}", "time,value", 0.25),
    ("{t:%Y-%m-%d},{t:%H:%M},{v}", "date,time,value", 3600),
    ("{t:%Y-%m-%d},{t.hour},{v}", "date,hour,value", 3600),
    ("{t:%Y%m%d},{t:%H%M},{v}", "date,time,value", 1800),
    ("{t:%H:%M},{v}", "time,value", 3600),
    ("{t.year},{t.month},{t.day},{v}", "year,month,day,value", DAY),
    ("{t.day},{t:%b},{t.year},{v}", "Day,Month,Year,value", DAY),
    ("{t.year} {t.month} {t.day} {t.hour} {v}", None, 6 * 3600),
    ("{t.year},{t:%j},{v}", "YEAR,DOY,value", DAY),
    ("{v},{t:%Y-%m-%d}", "T,date", DAY),
    ("{n},{t:%Y-%m-%d},{v}", ",date,value", DAY),
    ("{t:%Y-%m-%d},{v}", ",0", DAY),
    ("north,{t:%Y-%m-%d},{v} mm,ok", "site,date,rain,quality", DAY),
    ("{s},{v}", "time (s),value", 0.25),
    ("{n},{s},{v}", None, 0.25),
    ("{v} {s}", None, 0.25),
    ("{s:.2f};{v:,.0f}.0", "t;value", 0.25),
]


@pytest.mark.parametrize(("row", "header", "step"), DATED)
def test_every_spelling_gives_the_series_its_gaps_and_its_order(tmp_path, row, header, step):
    gapped = np.delete(ROWS, [9, *range(40, 49)])
    for rows in (ROWS, gapped, *([] if row.startswith("{n}") else [ROWS[::-1]])):
        assert_read(read_series(write(tmp_path, row, header, step, rows)), step, rows)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    start=st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2100, 1, 1)),
    form=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d %Y", "%Y/%m/%d", "%d-%b-%y"]),
    clock=st.sampled_from([" %H:%M:%S", " %I:%M:%S %p", "T%H:%M:%SZ"]),
    separator=st.sampled_from(",;\t|"),
    missing=st.sets(st.integers(1, 78), max_size=25),
)
def test_any_dates_with_any_gaps(tmp_path_factory, start, form, clock, separator, missing):
    times, rows = [start + datetime.timedelta(hours=12 * n) for n in range(80)], np.delete(ROWS, list(missing))
    path = write(tmp_path_factory.getbasetemp(), f"{{t:{form}{clock}}}{separator}{{v}}", rows=rows, times=times)
    assert_read(read_series(path), DAY / 2, rows)


@pytest.mark.parametrize(
    "row",
    [
        "{t:%Y-%m},{v}",
        "{t:%b %Y},{v}",
        "{t:%d/%m/%Y},{v}",
        "{t:%m/%d/%Y},{v}",
        "{t.year},{t.month},{v}",
        "{t:%Y%m},{v}",
    ],
)
def test_calendar_months_are_even_steps(tmp_path, row):
    times = [datetime.date(1990 + n // 12, 1 + n % 12, 1) for n in range(80)]
    for rows in (ROWS, np.delete(ROWS, [5, 6])):
        series = read_series(write(tmp_path, row, rows=rows, times=times))
        assert_read(series, (times[-1] - times[0]).days * DAY / 79, rows)
        assert series.sampling_frequency("year") == pytest.approx(12)


def test_decimal_years_epochs_and_changes_of_the_clocks(tmp_path):
    years = read_series(write(tmp_path, "{t:.3f},{v}", "year,co2", times=list(1990 + ROWS / 12)))
    assert years.sampling_frequency("year") == pytest.approx(12, rel=1e-4)
    assert years.sampling_frequency("day") == pytest.approx(12 / 365.25, rel=1e-4)
    assert_read(read_series(write(tmp_path, "{t},{v}", "stamp,x", times=list(1_600_000_000_000 + 500 * ROWS))), 0.5)
    zones = [datetime.timezone(datetime.timedelta(hours=1 + int(n > 30))) for n in ROWS]
    hourly = [
        (START.replace(tzinfo=datetime.UTC) + datetime.timedelta(hours=n)).astimezone(z) for n, z in enumerate(zones)
    ]
    daily = [(START + datetime.timedelta(days=n)).replace(tzinfo=zone) for n, zone in enumerate(zones)]
    for times, step in ((hourly, 3600), (daily, DAY)):
        assert_read(read_series(write(tmp_path, "{t:%Y-%m-%d %H:%M%z},{v}", times=times)), step)


def test_day_and_month_that_cannot_be_told_apart_are_left_to_the_user(tmp_path):
    path = write(tmp_path, "01/{t:02}/2019,{v}", rows=range(12), times=range(1, 13))
    with pytest.raises(ValueError, match="--date-order dmy or --date-order mdy"):
        read_series(path)
    assert read_series(path, date_order="mdy").step == DAY
    assert read_series(path, date_order="dmy").sampling_frequency("year") == pytest.approx(12)


@pytest.mark.parametrize(
    ("above", "below"),
    [
        ((), ("Total,96000",)),
        ((), ("", "Mean,1200.5", "Source: a survey of 2019")),
        ((), (",96000",)),
        ((), ("(80 rows)",)),
        ((), ("-99.99", "An index of the sea's temperature")),
        (("Logger 7, firmware 2.1", "Latitude,52.3", "Started,1999-11-20", ""), ()),
    ],
)
def test_notes_and_footers_are_not_data(tmp_path, above, below):
    for row, header, step in (DATED[0], DATED[-4]):
        assert_read(read_series(write(tmp_path, row, header, step, above=above, below=below)), step)


def test_notes_beside_the_data_and_an_index(tmp_path):
    beside = ["Record Length,80", "Sample Interval,0.25", "Source,CH1", "Vertical Units,V", *[","] * 76]
    assert_read(read_series(write(tmp_path, "{t},,{s},{v},", step=0.25, times=beside)), 0.25)
    assert_read(read_series(write(tmp_path, "{s},{v}{t}", step=0.25, times=[",overload,2"] + [""] * 79)), 0.25)
    assert_read(read_series(write(tmp_path, "{n},{v}", ",0")), None)
    assert_read(read_series(write(tmp_path, "{v}", "0")), None)
    assert_read(read_series(write(tmp_path, "{v}", below=[str(VALUES.sum())])), None)


@pytest.mark.parametrize(
    "mark", ["-999.9", "-9999", "99999", "1e20", "-1", "", "NA", "#N/A", "-", "MM", "***", "#DIV/0!"]
)
def test_marks_of_missing_samples_are_gaps(tmp_path, mark):
    cells = [mark if n in (30, 31, 60) else value for n, value in enumerate(VALUES)]
    path = write(tmp_path, "{s},{t}", "time,x", 2.0, times=cells)
    assert_read(read_series(path), 2.0, np.delete(ROWS, [30, 31, 60]))
    assert read_series(path).first_gap == "after line 31"


def test_the_fill_value_can_be_named_or_denied(tmp_path):
    path = write(tmp_path, "{t}", times=[*VALUES[:40], -9999, *VALUES[41:]])
    with naming_flags(), pytest.warns(js.AssumptionWarning, match="--fill none"):
        assert np.isnan(read_series(path).values[40])
    assert read_series(path, fill=None).values[40] == -9999
    assert np.isnan(read_series(path, fill=VALUES[3]).values[3])


def test_a_light_curve_with_jitter_lies_on_its_grid(tmp_path):
    rows = np.delete(ROWS, range(20, 35))
    times = 2458000 + 0.0204 * (ROWS + 0.1 * np.sin(ROWS / 9) + 0.02 * np.cos(ROWS * 2.0))
    Table({"TIME": times[rows], "FLUX": VALUES[rows]}, units={"TIME": "d"}).write(tmp_path / "curve.fits")
    series = read_series(tmp_path / "curve.fits")
    np.testing.assert_array_equal(series.values[rows], VALUES[rows])
    assert series.sampling_frequency("day") == pytest.approx(1 / 0.0204, rel=2e-3)


@pytest.mark.parametrize(
    ("row", "times", "message"),
    [
        ("{t},{v}", list(np.cumsum(np.random.default_rng(0).exponential(size=80))), "not evenly spaced"),
        ("{t},{v}", [*range(40), *range(39, 79)], "line 42 .* repeats"),
        ("{t},{v}", [f"2019-02-{n + 1:02}" for n in ROWS], "line 30 .* not understood"),
    ],
)
def test_times_without_a_grid_are_refused_with_a_remedy_that_works(tmp_path, row, times, message):
    path = write(tmp_path, row, "time,value", times=times)
    with pytest.raises(ValueError, match=f"{message}.*--time none"):
        read_series(path)
    assert_read(read_series(path, time="none"), None)


def test_columns_and_blank_lines(tmp_path):
    path = write(tmp_path, "{t:%Y-%m-%d},{n}.5,{v}", "date,level,flow")
    with pytest.raises(ValueError, match="--column"):
        read_series(path)
    assert_read(read_series(path, "flow"), DAY)
    path.write_text("height\n1,5\n-2,25\n0,5\n3\n")
    assert read_series(path).values.tolist() == [1.5, -2.25, 0.5, 3]
    path.write_text("1.5\n2.5\n\n0.5\n3\n4\n")
    with pytest.raises(ValueError, match=r"line 3 .* is blank"):
        read_series(path)
    path.write_text("time\n1\n2\n3\n4\n")
    with pytest.raises(ValueError, match="no values beside them"):
        read_series(path)


def test_text_matters_only_in_the_column_that_is_used(tmp_path):
    marks = ["MM" if n in (0, 1, 40, 79) else n % 7 for n in ROWS]
    path = write(tmp_path, "{s},{t},{v}", "time,wind,wave", 2.0, times=marks)
    assert_read(read_series(path, "wave"), 2.0)
    with pytest.warns(js.AssumptionWarning, match=r"\('MM'\) is taken to mark missing samples: 4 of them"):
        assert np.flatnonzero(np.isnan(read_series(path, "wind").values)).tolist() == [38]


@pytest.mark.parametrize("mark", ["", "MM"])
def test_a_column_filled_in_every_sixth_row(tmp_path, mark):
    rows = [f"{10 * n},{n % 5},{VALUES[n // 6] if n % 6 == 4 else mark}\n" for n in range(480)]
    (path := tmp_path / "s.csv").write_text("".join(["time (min),wind,wave\n", *rows]))
    series = read_series(path, "wave")
    np.testing.assert_array_equal(series.values, VALUES)
    assert (series.sampling_frequency("hour") / series.stride, series.first_gap) == (pytest.approx(1), "")


@pytest.mark.parametrize(
    ("above", "row"),
    [
        (['"TOA5","Mast","CR1000"', '"TIMESTAMP","RECORD","Wind"', '"TS","RN","m/s"', '"","","Avg"'], '"{t}",{n},{v}'),
        (["site\tdatetime\tWind", "15s\t20d\t14n"], "4711\t{t:%Y-%m-%d}\t{v}"),
        (["date,remark,Wind"], '{t:%Y-%m-%d},"mast,\ncleaned #2",{v}'),
        (["date,Wind", ",m/s"], "{t:%Y-%m-%d},{v}"),
        (['"#","Date, GMT","Wind"'], "{n},{t:%Y-%m-%d},{v}"),
        (["date,remark,Wind"], '{t:%Y-%m-%d},5" of snow,{v}'),
    ],
)
def test_loggers_headers_and_remarks(tmp_path, above, row):
    for column in (None, "Wind"):
        assert_read(read_series(write(tmp_path, row, above=above), column), DAY)


@pytest.mark.parametrize("start", ["2021-03-13", "2021-11-06"])
def test_local_clocks(tmp_path, start):
    first = datetime.datetime.fromisoformat(start).replace(tzinfo=datetime.UTC)
    times = [
        (first + datetime.timedelta(minutes=30 * n)).astimezone(zoneinfo.ZoneInfo("America/Chicago")) for n in range(80)
    ]
    for zone in ("{t:%Z}", "UTC{t:%z}", "America/Chicago"):
        assert_read(
            read_series(write(tmp_path, f"{{t:%Y-%m-%d %H:%M}},{zone},{{v}}", "time,zone,x", times=times)), 1800
        )
    for rows in (ROWS, ROWS[::-1]):
        path = write(tmp_path, "{t:%Y-%m-%d %H:%M},{v}", rows=rows, times=times)
        assert_read(read_series(path, time_zone="America/Chicago"), 1800)
    with pytest.raises(ValueError, match="--time-zone") if "-11-" in start else pytest.warns(match="--time-zone"):
        read_series(path)


@pytest.mark.parametrize("header", ["Year Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec", "# an index"])
def test_a_table_of_years_by_months(tmp_path, header):
    cells = np.array([*map(str, VALUES), *["***"] * 4]).reshape(7, 12)
    (path := tmp_path / "s.txt").write_text(
        "\n".join([header, *(f"{1990 + n} {' '.join(row)}" for n, row in enumerate(cells))])
    )
    series = read_series(path)
    np.testing.assert_array_equal(series.values, VALUES)
    assert series.sampling_frequency("year") == pytest.approx(12)


@pytest.mark.parametrize(("name", "years"), [("Age (million years)", 1e6), ("age_ka", 1e3), ("Age (1000 yr)", 1e3)])
def test_multiples_of_a_year(tmp_path, name, years):
    series = read_series(write(tmp_path, "{s},{v}", f"{name},isotope", 0.5))
    assert series.sampling_frequency("year") == pytest.approx(2 / years)


def test_workbooks_sound_and_model_calendars(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("flow")
    for row in [("date", "value"), *((START + datetime.timedelta(days=n), value) for n, value in enumerate(VALUES))]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    for chosen in (None, "flow", "1"):
        assert_read(read_series(tmp_path / "a.xlsx", sheet=chosen), DAY)
    scipy.io.wavfile.write(tmp_path / "a.wav", 8000, np.c_[-VALUES, VALUES].astype("i2"))
    assert_read(read_series(tmp_path / "a.wav", "right"), 1 / 8000)
    days = ("record", 30.0 * ROWS, {"units": "days since 2000-01-01", "calendar": "360_day"})
    xarray.Dataset({"tas": ("record", VALUES), "time": days}).to_netcdf(tmp_path / "a.nc")
    series = read_series(tmp_path / "a.nc")
    assert_read(series, 30 * DAY)
    assert series.sampling_frequency("year") == pytest.approx(12)


def test_dates_as_a_spreadsheet_counts_them(tmp_path):
    assert_read(read_series(write(tmp_path, "{t},{v}", "date,x", times=list(44_000 + ROWS / 2))), DAY / 2)


def test_an_ipac_table_declares_its_units_and_null_values(tmp_path):
    table = Table({"obs": 2.0 * ROWS, "flux": np.ma.array(VALUES, mask=ROWS == 9), "band": ["g"] * 80})
    table["obs"].unit = "min"
    table.meta["keywords"] = {"target": {"value": "a star"}}
    table.write(tmp_path / "s.tbl", format="ipac")
    series = read_series(tmp_path / "s.tbl")
    assert_read(series, 2, ROWS[ROWS != 9])
    assert series.unit == "min"


def test_the_end_of_each_interval_is_not_the_series(tmp_path):
    path = write(tmp_path, "{t:%Y%m%d}0000,{t:%Y%m%d}2359,{v}", "TIMESTAMP_START,TIMESTAMP_END,flux")
    assert_read(read_series(path), DAY)
