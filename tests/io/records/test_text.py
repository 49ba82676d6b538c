"""A text table as people save it gives the clean file's numbers, or a message."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy import nan
from numpy.testing import assert_array_equal

import pcrlb_jax as pcrlb

CLEAN = "t,y\n0,1.5\n0.5,-1234.25\n2,3\n"
ROWS = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "  t      y\n  0    1.5\n0.5 -1234.25  \n  2 \t 3\n",
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas in quotes": 't,y\n0,"1,5"\n"0,5","-1234,25"\n2,3\n',
    "thousands commas": CLEAN.replace("-1234.25", '"-1,234.25"'),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234"),
    "typographic minus": CLEAN.replace("-", "−"),
    "exponents": CLEAN.replace("1.5", "15E-1").replace(",3", ",0.3D+01"),
    "title": f"Radar log, run 7\n\n{CLEAN}",
    "padded title": f"Radar log,\n,\n{CLEAN}",
    "export details": f"Exported,2024-03-05\nSite,North\nRate: 2 Hz\n\n{CLEAN}",
    "comments": f'# t and y of a 5" dish,"\n% more\n{CLEAN}# the end\n',
    "commented header": "# t y\n" + ROWS.replace(",", " "),
    "commented header below comments": f"# Radar log\n#t,y\n{ROWS}",
    "groups above the names": f"Clock,Radar\n{CLEAN}",
    "units below the names": f"t,y\ns,[m]\n{ROWS}",
    "a dash for no unit": f"t,y\n,-\n{ROWS}",
    "a label like a comment": "note,t,y\n#1,0,1.5\nok,0.5,-1234.25\n# a comment\n%,2,3\n",
    "units in the names": f"t (s),y [m]\n{ROWS}",
    "letter case and spaces": f" T , Y \n{ROWS}",
    "declared separator": f"sep=;\n{GERMAN}",
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\n", "\n\n,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": "t,y\n" + ROWS.replace("\n", ",\n"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "an index": ",t,y\n0,0,1.5\n1,0.5,-1234.25\n2,2,3\n",
    "notes": 'note,t,y\n"a, b\n# c",0,1.5\n,0.5,-1234.25\nok; fine,2,3\n',
    **{
        encoding: f"Température °C\n{CLEAN}".encode(encoding)
        for encoding in ("utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "byte-order mark": CLEAN.encode("utf-8-sig"),
}


@pytest.mark.parametrize("named", [{}, {"columns": "y", "time": "t"}], ids=["found", "named"])
@pytest.mark.parametrize("form", SAME)
def test_it_reads_as_the_clean_file(read, form, named):
    y, times, inputs = read(SAME[form], **named)
    assert y.tolist() == [[[1.5], [-1234.25], [3]]]
    assert (times.tolist(), inputs) == ([0, 0.5, 2], None)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("t;y\n0;1,5\n", {}, [1.5]),
        ("y\n1\n\n3\n\n", {}, [1, nan, 3]),
        ('y\n""\n1\n', {}, [nan, 1]),
        ("volume\n1120\n1160\n", {"columns": "volume"}, [1120, 1160]),
        ("flow rate\n1120\n1160\n", {"columns": "Flow_Rate"}, [1120, 1160]),
        ("The Nile at Aswan\nvolume\n1120\n", {}, [1120]),
        ("1.5\n2.5\n", {}, [1.5, 2.5]),
        ("NaN\n2.5\n", {}, [nan, 2.5]),
        ("Run 7\n0,1.5\n1,2.5\n", {"time": 0}, [1.5, 2.5]),
        ("0,15\n1,25\n", {"columns": 1}, [15, 25]),
        ("0,15\n1,25\n", {"decimal": ","}, [0.15, 1.25]),
        ("y\n1,5\n2,5\n", {}, [1.5, 2.5]),
        ("t;y\n0;1,234\n", {"decimal": ","}, [1.234]),
        ("t;y\n0;1,234\n", {"decimal": "."}, [1234]),
        ("t;y\n0,5;1,234\n", {}, [1.234]),
        ('t,y\n0.5,"1,234"\n', {}, [1234]),
        ("t,y\n0,1.234\n1,2.345\n", {}, [1.234, 2.345]),
        ("y\n1\nNA\nn/a\n#N/A\nnull\nNone\n-\n?\n-nan\n<NA>\n2\n", {}, [1, *[nan] * 9, 2]),
        ("y\n1\n-999\nlost\n", {"missing": [-999, "Lost"]}, [1, nan, nan]),
        ("y\n1\n-999\n", {"missing": []}, [1, -999]),
        ("y\n1020\n999\n1010\n", {}, [1020, 999, 1010]),
        ("a,b\n1,5\n,\n3,2\n", {}, [[1, 5], [nan, nan], [3, 2]]),
        ("a,b\n1,5\n\n3,2\n", {"columns": "b,a"}, [[5, 1], [2, 3]]),
        ("time,105,107\n0,1.5,2\n", {"header": 1, "columns": ["107"]}, [2]),
        ("Дальность\n1\n".encode("cp1251"), {"encoding": "cp1251", "columns": "дальность"}, [1]),
        ("Höhe,µ\n1,2\n".encode("cp1252"), {"columns": ["HÖHE", "µ"]}, [[1, 2]]),
        ("T,t\n20,0\n", {"columns": "T", "time": "t"}, [20]),
        ("t,y\nseconds,metres\n0,4\n", {"columns": "y"}, [4]),
        ("Site,North\nt,h\n0,4\n", {}, [4]),
        ("1871,1120\n1872,1160\n", {"time": 0}, [1120, 1160]),
        ("time y\n2024-03-05 10:00:00 1.5\n\x1a", {}, [1.5]),
        (",0\n0,1.5\n1,2.5\n", {"header": 1}, [1.5, 2.5]),
        ("%time,field.range\n0,15\n1,25\n", {}, [15, 25]),
        ("PAR1\n1.5\n", {}, [1.5]),
        ("t:y\n0:1.5\n", {"separator": ":"}, [1.5]),
        ("step,sensor name,y\n1,a,4\n2,b,7\n", {}, [4, 7]),
    ],
)
def test_its_measurements(read, content, options, expected):
    assert_array_equal(read(content, **options).y, np.reshape(expected, (1, len(expected), -1)))


EIGHT = "".join(f"{0.1 * k + 0.01 * (k % 2)},{k % 3}\n" for k in range(8))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t;y\n0;7\n1;1,234\n", {}, r", row 3, column 'y': '1,234' could .* decimal=','"),
        ('t,y\n0,"1,234"\n', {}, r", row 2, column 'y': '1,234' .*--decimal"),
        ("t;y\n0;1.120\n1;963\n", {}, r", row 2, column 'y': '1.120' could"),
        ("y\n1.120\n963\n", {}, r", row 2, column 'y': '1.120' could"),
        ("t;y\n0;1,5\n1;2.5\n", {}, r", row 3, column 'y': '2.5' does not have the decimal"),
        ("1,5\n2,5\n", {}, r" has rows such as '1,5'.* separator=',' .* decimal=','"),
        ("t,y\n0,1\n1,high\n", {}, r", row 3, column 'y': 'high' is not a number.*missing="),
        ("t,y\n0,about 1\n1,2\n", {}, r", row 2, column 'y': 'about 1' is not"),
        ("0,about 1\n1,2.5\n2,3\n", {"time": 0}, r", row 1, column 1: 'about 1' is not"),
        ("y\n1\nabout 2\n", {}, r", row 3, column 'y': 'about 2' is not"),
        ("y\n1\n#DIV/0!\n2\n", {}, r", row 3, column 'y': '#DIV/0!' is not"),
        ("y\nhigh\n2\n", {"columns": "y"}, r", row 2, column 'y': 'high' is not"),
        ("y\nhigh\n2\n", {}, r", rows 1 and 2, could each be the header"),
        ("t,y\n0,1_000\n", {}, r", row 2, column 'y': '1_000' is not"),
        ("t,y\n0,12 m\n1,13 m\n", {}, r", row 2, column 'y': '12 m' is not"),
        ("t,y\n0,(1.5)\n", {}, r", row 2, column 'y': '\(1.5\)' is not"),
        ("t,y\n0,1\n1,inf\n", {}, r", row 3, column 'y': 'inf' is not finite"),
        ("t,y\n0,1\n1,-999\n", {}, r", row 3, column 'y': '-999' may .*missing=\[-999"),
        ("t,y\n0,1\n1", {}, r", row 3, has 1 cells"),
        ("t,y\n0,1\n1,2,5\n2,3\n", {}, r", row 3, has 3 cells"),
        ("t,y\n0,1,5\n1,2,5\n", {"columns": "y"}, r", row 2, has 3 cells"),
        ("t,y\n0,1,5\n1,2,5\n", {}, r", row 2, has 3 cells"),
        ('t,y,note\n0,1,"open\n1,2,x\n', {}, r", row 2, cannot be split"),
        ("12:00:00,4\nt,y\n12:00:01,5\n", {"time": "t"}, r", row 1, holds numbers, but lies above"),
        ("0,1\n1.5,2.5\n0.5,3.5\n", {}, r", row 1, could be data or the columns' numbers"),
        ("k,y\n0,5\n1,3\n0,4\n", {}, r": column 'k' may be .*starts again"),
        ("sensor,y\nA,1\nB,2\nA,3\n", {}, r": column 'sensor' may be a label"),
        (CLEAN + CLEAN, {}, r", row 5, column 'y': 'y' is not"),
        (CLEAN + "Total,4\n", {"columns": "y"}, r", row 5, column 't': 'Total' marks a summary"),
        (CLEAN, {"columns": "z"}, r" has no column 'z', which columns= \(--columns\).*'t', 'y'"),
        (CLEAN, {"inputs": 2}, r" has no column 2, which inputs="),
        (ROWS, {"time": "t"}, r" has no column 't'.*No header"),
        ("y,Y \n1,2\n", {"columns": " y_"}, r" has several columns named.*0, 1"),
        (CLEAN, {"columns": "t", "time": "t"}, r": column 't' is given twice"),
        (ROWS, {}, r": column 0 may be an index or the time"),
        (f"clk,y\n{EIGHT}", {}, r": column 'clk' may be an index or the time"),
        ("t,y,anchor\n0,1,105\n1,2,107\n", {}, r": column 'anchor' may be a label"),
        ("frame,y\n0,1\n2,2\n", {}, r": column 'frame' may be an index"),
        ("run,y\na,1\na,2\nb,1\n", {}, r": column 'run' may be the label of a record.*sequence="),
        ("t,time,y\n0,0,1\n", {}, r" has several columns that may be the time"),
        ("t\n0\n1\n", {}, r" has no column of numbers left"),
        ("t,y\n0,\n1,\n", {}, r" has no values in column 'y'"),
        ("t,y\n", {}, r" has no rows of data"),
        ("", {}, r" has no rows of data"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(9)) * 9, {}, r" is not a kind of file"),
        (pickle.dumps([1.0]), {}, r" is a pickle"),
    ],
)
def test_the_refusal_names_the_file_the_place_and_the_remedy(read, content, options, message):
    with pytest.raises(pcrlb.InputError, match=f"^log.csv{message}"):
        read(content, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"separator": ", "},
        {"header": -1},
        {"encoding": "base64"},
        {"sheet": 1},
        {"time_format": "weeks"},
        {"columns": [1.5]},
        {"columns": {"a"}},
    ],
    ids=str,
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(pcrlb.InputError, match=f"^{next(iter(options))} "):
        read(CLEAN, **options)


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    arrays(
        float,
        st.tuples(st.integers(1, 6), st.integers(1, 3)),
        elements=st.floats(allow_infinity=False),
    ).filter(lambda y: not np.isnan(y).all()),
    st.sampled_from([",", ";", "\t", "|", " "]),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"]),
    st.sampled_from(["", "NaN", "NA"]),
    st.booleans(),
)
def test_a_written_table_reads_back_the_same(read, y, sep, decimal, encoding, gap, index):
    names, times = ["höhe", "b", "c"][: y.shape[1]], 1.7e9 + np.arange(len(y)) / 7
    frame = pd.DataFrame(y, columns=names).assign(t=times)
    blanks = sep == " "  # which cannot hold an empty cell
    gap, index = gap or "NA" * blanks, index and not blanks
    text = frame.to_csv(sep=sep, decimal=decimal, na_rep=gap, index=index)
    found = read(text.encode(encoding), missing=[])
    assert_array_equal(found.y[0], y)
    assert_array_equal(found.times, times)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", ["Höhe", "año", "Å", "d [µm]", "T (°C)", "m/s²", "prix €"])
def test_a_short_file_keeps_the_letters_of_its_names(read, name, encoding):
    assert read(f"t;{name}\n0;1,5\n".encode(encoding), columns=name).y.tolist() == [[[1.5]]]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_letter_beyond_ascii_may_come_last(read, encoding):
    content = "y\n" + "1.234567890123456\n" * 15_000 + "1\xa0000.5\n"
    assert read(content.encode(encoding), separator=";").y[0, -1, 0] == 1000.5


def test_text_that_is_taken_for_binary_is_read_once_its_encoding_is_given(read):
    content = f"\x1b[1mRadar log\x1b[0m\n{CLEAN}"
    with pytest.raises(pcrlb.InputError, match="If it is text, give its encoding="):
        read(content)
    assert read(content, encoding="utf-8").times.tolist() == [0, 0.5, 2]


FIXES = "2023/04/17 08:00:00.000  35.1 139.2\n2023/04/17 08:00:01.500  35.2 139.1\n"


@pytest.mark.parametrize("header", [None, 2])
@pytest.mark.parametrize(
    "content",
    [
        f"% start : 2023/04/17 08:00:00\n% GPST lat lon\n{FIXES}",
        f'Fixes\nGPST lat "lon (deg)"\n{FIXES}',
        f"Started 2023/04/17 08:00:00\nGPST lat lon\n{FIXES}",
        "% 2023/04/17 08:00:00\n%  GPST  lat(deg) lon(deg)\n" + FIXES.replace("7 0", "7  0"),
    ],
)
def test_a_time_in_the_title_does_not_hide_the_header(read, content, header):
    y, times, _ = read(content, columns=["lat", "lon"], time="GPST", header=header)
    assert y.tolist() == [[[35.1, 139.2], [35.2, 139.1]]]
    assert times.tolist() == [1681718400, 1681718401.5]


LIDAR, RADAR = ["L", "0.31", "0.58", "10"], ["R", "1.01", "0.55", "4.89", "11"]


@pytest.mark.parametrize("separator", ["\t", ",", " "])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("before", [[], ["7.5"]])
def test_rows_of_two_kinds_are_refused_with_code_that_takes_one(read, separator, first, before):
    rows = [separator.join(before + row) for row in [LIDAR, RADAR] * 3][first:]
    with pytest.raises(pcrlb.InputError, match=r"Each kind of row.*'L': \d, 'R': \d") as caught:
        read("\n".join(rows))
    load, choose = str(caught.value).partition("rows = ")[2].rstrip(".").split(", and pass ")
    lidar = eval(choose, {"rows": eval(load, {"pandas": pd, "path": "log.csv"})})
    y = pcrlb.read_records(lidar, columns=[len(before) + 1, len(before) + 2]).y
    assert y.tolist() == [[[0.31, 0.58]] * (3 - first)]


def octave(name, *rows, kind="matrix"):
    size = f"# rows: {len(rows)}\n# columns: {len(rows[0].split())}\n" * (kind == "matrix")
    return f"# name: {name}\n# type: {kind}\n{size}" + "".join(f" {row}\n" for row in rows) + "\n\n"


@pytest.mark.parametrize(
    "content",
    [
        octave("t", "0", "1") + octave("y", "4.5", "2.5"),
        octave("t", *map(str, range(2000))) + octave("y", "4.5", "2.5").replace("\n", "\r\n"),
        octave("rate", "2", kind="scalar") + octave("y", "4.5", "2.5"),
        octave("y", "4.5 2.5 3.5"),
        octave("t", "0 5 1", kind="double_range"),
        "Octave-1-L\0\0",
    ],
    ids=["two", "long", "setting", "row vector", "range", "binary"],
)
def test_octaves_own_formats_are_refused(read, content):
    with pytest.raises(pcrlb.InputError, match=r"^log.csv is in Octave's .* save -v7"):
        read(content)


@pytest.mark.parametrize("content", [octave("y", "4.5", "2.5"), "# name: a\n# type: b\n4.5\n2.5"])
def test_one_matrix_in_octaves_text_is_a_table(read, content):
    assert read(content).y.tolist() == [[[4.5], [2.5]]]
