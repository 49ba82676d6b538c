"""Times in their usual forms, and rows that become records and steps."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import pcrlb_jax as pcrlb
from tests.support import variances

NOON = 1709640000  # 5 March 2024, in UTC
DAY = 86400


def log(first, second, name="time"):
    return f"{name};y\n{first};1\n{second};2\n"


@pytest.mark.parametrize(
    ("content", "form", "start", "step"),
    [
        (log(NOON, NOON + 0.01), None, NOON, 0.01),
        (log(1871, 1872, "Year"), None, 1871, 1),
        (log(NOON * 1000, NOON * 1000 + 10), "ms", NOON, 0.01),
        (log(NOON * 10**9, NOON * 10**9 + 10**7, "time_ns"), None, NOON, 0.01),
        (log(500, 510, "t [ms]"), None, 0.5, 0.01),
        (log(500, 510, "t [ms]"), "s", 500, 10),
        (log(45356.5, 45356.75), "days", 45356.5 * DAY, DAY / 4),
        (log(20240305, 20240401), "%Y%m%d", NOON - DAY / 2, 27 * DAY),
        (log("2024-03-05T12:00:00Z", "2024-03-05T17:30:00.25+05:30"), None, NOON, 0.25),
        (log("2024-03-05 12:00:00", "2024-03-05 12:00:00,5"), None, NOON, 0.5),
        (log("2024-03-05", "2024-03-05 12:00"), None, NOON - DAY / 2, DAY / 2),
        (log("2024/03/05 12:00:00", "2024/03/05 12:00:01.5"), None, NOON, 1.5),
        (log("05.03.2024 12:00", "06.03.2024 12:00"), None, NOON, DAY),
        (log("05/03/2024 12:00", "13/03/2024 12:00"), None, NOON, 8 * DAY),
        (log("3/5/2024 12:00:00 PM", "3/13/2024 1:00:00 AM"), None, NOON, 8 * DAY - 11 * 3600),
        (log("5 Mar 2024 12:00", "6 Mar 2024"), None, NOON, DAY / 2),
        (log("05/03/24 12:00", "06/03/24 12:00"), "%d/%m/%y %H:%M", NOON, DAY),
        (log("12:00:00", "12:00:00.25"), None, DAY / 2, 0.25),
        (log("12:30", "12:31"), "%M:%S", 750, 1),
        (log("12:30:50", "12:31:00"), "%M:%S:%f", 750.5, 0.5),
        (log("11:59 AM", "12:01 PM"), None, DAY / 2 - 60, 120),
        (log("Mar 05 10:00:00", "Mar 06 10:00:05"), "%b %d %H:%M:%S", 36000, DAY + 5),
        (log("Feb 29 10:00", "Mar 01 10:00"), "%b %d %H:%M", 36000, DAY),
        (log("31.03.", "02.04."), "%d.%m.", 0, 2 * DAY),
        (log("059 10:00", "061 10:00"), "%j %H:%M", 36000, 2 * DAY),
        (log("Mon 10:00", "Mon 11:00"), "%a %H:%M", 36000, 3600),
        (log(NOON, NOON + 365 * DAY), None, NOON, 365 * DAY),
    ],
)
def test_times(read, content, form, start, step):
    assert_allclose(read(content, time_format=form).times - start, [0, step], rtol=0, atol=3e-7)


UNITS = {
    1e-3: "ElapsedMillis elapsedmillis timeMs TimeMS timems Time(mS) tMs utcTimeMillis UnixMilli "
    "MilliSeconds milli_seconds t/msec",
    1e-6: "TimeUS timestampUs t[µs] ElapsedMicros microSec",
    1e-9: "TimeNanos nanoTime stamp.nanosec timestampns",
    1: "ElapsedSeconds times timestamps status_items",
}


@pytest.mark.parametrize(
    ("name", "unit"), [(name, unit) for unit, names in UNITS.items() for name in names.split()]
)
def test_a_unit_in_the_name_is_found_however_the_words_are_joined(read, name, unit):
    assert_allclose(read(log(500, 510, name), time=name).times, [500 * unit, 510 * unit])


@pytest.mark.parametrize(
    ("cells", "form", "message"),
    [
        (("Feb 28", "Mar 01"), "%b %d", "'Mar 01' is past New Year or 28 February. Add the year"),
        (("Dec 31", "Jan 01"), "%b %d", "'Jan 01' is past New Year"),
        (("23:59", "00:01"), "%H:%M", "'00:01' runs backward.*passes midnight"),
        (("Mon 10:00", "Tue 10:05"), "%a %H:%M", "'Tue 10:05' is on another day. Add the date"),
    ],
)
def test_a_time_that_depends_on_what_its_format_leaves_out_is_refused(read, cells, form, message):
    with pytest.raises(pcrlb.InputError, match=f"row 3, column 'time': {message}"):
        read(log(*cells), time_format=form)


@pytest.mark.parametrize(
    ("start", "step"), [(998 * 10**8, 10**8), (5 * 10**9, 20_000_123), (0, 10**7)]
)
def test_nanoseconds_since_a_clock_started_need_their_unit(read, start, step):
    content = "%time,field.range\n" + "".join(f"{start + k * step},{k % 2}\n" for k in range(5))
    with pytest.raises(pcrlb.InputError, match=r"row 2, column 'time'.*time_format=.*'ns'"):
        read(content)
    assert_allclose(np.diff(read(content, time_format="ns").times), step / 1e9)


def test_a_date_and_a_time_of_day_in_two_columns(read):
    content = "date time y\n2024-03-05 23:59:59 1\n2024-03-06 00:00:01 2\n"
    times = read(content, time=["date", "time"]).times
    assert (times - NOON - DAY / 2).tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (log("05/03/2024", "06/03/2024"), "row 2.*day or its month first.*'%d/%m/%Y'"),
        (log("05/03/24", "06/03/24"), "row 2.*cannot be read as a time.*time_format"),
        (log("12:30", "12:31"), "row 2.*time_format"),
        (log("2024-03-05", "2024-02-30"), "row 3, column 'time': '2024-02-30' cannot be read"),
        (log("2024-03-05T12:00Z", "2024-03-05T13:00"), "row 3.*time zone"),
        (log(NOON * 1000, NOON * 1000 + 10), "row 2.*Unix time in ms.*time_format='ms'"),
        (log(5, 6, "t [10 ms]"), "row 2.*another unit than seconds.*time_format"),
        (log(5, 6, "t_ms [s]"), "row 2.*another unit than seconds.*time_format"),
        (log(20240131, 20240201), "row 2.*may be a date.*'%Y%m%d'"),
        (log(45356.5, 45356.5 + 2 / DAY), "row 2.*count of days"),
        (log(45356, 45357, "date"), "row 2.*count of days"),
        (log(1, ""), "row 3, column 'time': the empty cell is no time"),
        (log(2, 1), "row 3, column 'time': '1' runs backward from row 2.*sequence="),
    ],
)
def test_a_doubtful_time_is_refused(read, content, message):
    with pytest.raises(pcrlb.InputError, match=f"^log.csv, {message}"):
        read(content)


def test_one_long_table_and_a_file_for_each_record_agree(read):
    long = "run,t,a,b,u\né,0,1,2,7\n2,0,5,6,7\ne\u0301 ,1,3,4,8\n"
    Path("one.csv").write_text("t,a,b,u\n0,1,2,7\n1,3,4,8\n")
    Path("two.tsv").write_text("U\tB\tA\tT\n7\t6\t5\t0\n")
    for y, times, inputs in (
        read(long, sequence="run", inputs="u"),
        pcrlb.read_records(sorted(Path().glob("[ot]*")), inputs="u"),
    ):
        assert [record.tolist() for record in y] == [[[1, 2], [3, 4]], [[5, 6]]]
        assert times.tolist() == [0, 1]
        assert inputs.tolist() == [[[7], [8]]]


@pytest.mark.thorough
def test_records_of_their_own_lengths_and_times_are_ready_for_the_bound(read):
    content = "run,t,y\na,10,0\na,11,0\nb,50,0\nb,51,0\nb,61,0\n"
    records = read(content, sequence="run")
    assert [times.tolist() for times in records.times] == [[10, 11], [50, 51, 61]]
    bound = pcrlb.from_measurements(pcrlb.models.local_level(), **records._asdict())
    assert_allclose(variances(bound), [0.5, 0.6, 10.6 / 11.6])
    assert bound.times.tolist() == [0, 0, 1, 11]


def test_sensors_at_different_rates_and_several_rows_at_one_time(read):
    rows = ["0,1,,7", "0,,2,", "1,3,,7", "2,4,,7", "2,5,,7", "3,6,,7", "3,,7,8"]
    y, times, inputs = read("\n".join(["t,fast,slow,u", *rows]), inputs="u")
    assert_array_equal(y[0], [[1, 2], [3, nan], [4, nan], [5, nan], [6, nan], [nan, 7]])
    assert times.tolist() == [0, 1, 2, 2, 3, 3]
    assert inputs[:, 0].tolist() == [7, 7, 7, 7, 7, 8]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("run,y\nNorth,1\nnorth,2\n", "row 3, column 'run': 'north' may or may not be .*'North'"),
        ("run,y\na,1\n,2\n", "row 3, column 'run': the empty cell names no record"),
    ],
)
def test_a_doubtful_label_is_refused(read, content, message):
    with pytest.raises(pcrlb.InputError, match=message):
        read(content, sequence="run")


def test_columns_with_alike_names_keep_their_order_in_every_file():
    Path("a.csv").write_text("pos.x,pos.y,vel.x,Dist.\n1,2,3,4\n")
    Path("b.csv").write_text("vel.x,pos.y,pos.x,Dist.\n3,2,1,4\n")
    assert pcrlb.read_records(["a.csv", "b.csv", "a.csv"]).y.tolist() == [[[1, 2, 3, 4]]] * 3


def test_files_that_do_not_match_are_refused():
    Path("a.csv").write_text("t,y\n0,1\n")
    Path("b.csv").write_text("t,z\n0,1\n")
    Path("c.csv").write_text("y\n1\n")
    for paths, message in [
        (["a.csv", "b.csv"], r"b.csv has the measurements \['z'\]"),
        (["a.csv", "c.csv"], "c.csv does not have the same time"),
        (["a.csv", "d.csv"], "d.csv cannot be read"),
        (Path().glob("*.txt"), "is empty"),
        (np.zeros(3), "holds a ndarray"),
    ]:
        with pytest.raises(pcrlb.InputError, match=message):
            pcrlb.read_records(paths)


@pytest.mark.parametrize(
    ("content", "message"),
    [("t,y\n0,1\n1,1\n9,1\n", "'t' has uneven steps"), ("run,y\na,1\na,1\nb,1\n", "'run' seems")],
)
def test_a_column_that_was_left_out_and_matters_is_pointed_out(read, content, message):
    with pytest.warns(pcrlb.BoundWarning, match=message) as caught:
        assert read(content, columns="y").times is None
    assert caught[0].filename.endswith("conftest.py")


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("MMSI", [244660123, 211345670, 636019825]),
        ("MMSI", [244660123, 211345670, 636019825] * 4),
        ("transponder", [244660123, 244660124, 244660125] * 2),
        ("transponder", [9176187, 9811000, 9811000, 9176187, 9321483, 9176187, 9321483]),
        ("buoy", [41, 17, 23] * 3),
        ("buoyId", [41, 41, 17]),
        ("Vessel", ["Ada", "Bo", "Ada"]),
    ],
)
def test_targets_that_share_a_table_are_not_read_as_one_record(read, name, labels):
    rows = [f"{k},{label},{np.sin(k):.4f}" for k, label in enumerate(labels)]
    content = "\n".join([f"t,{name},lat", *rows])
    with pytest.raises(pcrlb.InputError, match=f"column '{name}' may be .*label.*columns="):
        read(content)
    assert len(read(content, sequence=name).y) == len(set(labels))


def test_long_whole_readings_of_a_still_sensor_are_measurements(read):
    readings = (523456789 + np.array([0, 2, 1, 0, 0, 2, 1, 2, 0, 1])).tolist()
    content = "t,lat,h\n" + "".join(f"{k},{value},0.5\n" for k, value in enumerate(readings))
    assert read(content).y[0, :, 0].tolist() == readings


@pytest.mark.parametrize("name", ["ElapsedMillis", "elapsed_millis", "TimeMS"])
def test_a_time_is_found_by_a_name_with_its_unit(read, name):
    y, times, _ = read(f"y,{name}\n1,500\n2,510\n")
    assert (y.tolist(), times.tolist()) == ([[[1], [2]]], [0.5, 0.51])


def test_rows_of_several_kinds_join_as_the_manual_says():
    Path("log.csv").write_text("L,0.0,0.31,0.58\nR,0.05,1.01,0.55,4.89\nL,0.1,1.17,0.48\n")
    rows = pd.read_csv("log.csv", names=range(5))
    lidar = rows.loc[rows[0] == "L", 1:3].set_axis(["time", "x", "y"], axis=1)
    radar = rows.loc[rows[0] == "R", 1:4].set_axis(["time", "range", "bearing", "rate"], axis=1)
    y, times, _ = pcrlb.read_records(pd.concat([lidar, radar]).sort_values("time"))
    assert_array_equal(y[0, :2], [[0.31, 0.58, nan, nan, nan], [nan, nan, 1.01, 0.55, 4.89]])
    assert times.tolist() == [0, 0.05, 0.1]
