"""Workbooks, NumPy and MATLAB files, and frames."""

import datetime
import re
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import scipy.io
from numpy import nan
from numpy.testing import assert_array_equal

import pcrlb_jax as pcrlb

T = np.array([0, 0.5, 2])
Y = np.array([[1.234, 4], [nan, 2], [3, 9]])
FRAME = pd.DataFrame({"t": T, "a": Y[:, 0], "b": Y[:, 1]})


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("log.xlsx")
    return "log.xlsx"


def npy(array):
    np.save("log.npy", array)
    return "log.npy"


def npz(**arrays):
    np.savez_compressed("log.npz", **arrays)
    return "log.npz"


def parquet(frame):
    frame.to_parquet("log.parquet")
    return "log.parquet"


def mat(**variables):
    scipy.io.savemat("log.mat", variables, do_compression=True)
    return "log.mat"


def mat_7_3(**variables):
    """HDF5 behind MATLAB's header, with every array transposed and at least a matrix."""
    with h5py.File("log.mat", "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with Path("log.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return "log.mat"


ROWS = [["t", "a", "b"], [0, 1.234, 4], [0.5, "#N/A", "2,0"], [], [2, 3, 9]]
NOTES = [["Measured by the harbour radar"], ["Version", 2]]
SOURCES = {
    "workbook": lambda: workbook(log=ROWS),
    "workbook with notes": lambda: workbook(
        notes=NOTES, log=[["Run 7"], [], *([None, *row] for row in ROWS)]
    ),
    "structured npy": lambda: npy(FRAME.to_records(index=False)),
    "npz of vectors": lambda: npz(**FRAME, rate=2.0),
    "npz of a matrix": lambda: npz(y=Y, times=T),
    "MATLAB rows": lambda: mat(t=T, a=Y[:, 0], b=Y[:, 1], site="north"),
    "MATLAB components by steps": lambda: mat(t=T, y=Y.T),
    "MATLAB struct": lambda: mat(log={"t": T[:, None], "y": Y}),
    "MATLAB 7.3": lambda: mat_7_3(t=T, y=Y),
    "MATLAB 7.3 struct": lambda: mat_7_3(**{"log/t": T, "log/y": Y}),
    "Parquet": lambda: parquet(FRAME),
    "Parquet indexed by time": lambda: parquet(FRAME.set_index("t")),
    "Polars frame": lambda: pl.from_pandas(FRAME.assign(note="fine")),
    "Polars frames with dates": lambda: [
        pl.from_pandas(FRAME.assign(t=pd.to_datetime(T, unit="s", utc=True)))
    ],
    "frame": lambda: FRAME.assign(note="fine"),
    "frame with nullable columns": lambda: FRAME.convert_dtypes(),
    "frame of text": lambda: FRAME.astype(str),
    "frame indexed by time": lambda: FRAME.set_index("t"),
    "frame indexed by dates": lambda: FRAME[["a", "b"]].set_index(
        pd.to_datetime(T, unit="s", utc=True).tz_convert("+05:30")
    ),
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_the_same_record(source):
    y, times, _ = pcrlb.read_records(SOURCES[source]())
    assert_array_equal(y, Y[None])
    assert_array_equal(times, T)


@pytest.mark.parametrize("save", [npy, lambda y: mat(y=y), lambda y: mat_7_3(y=y)])
def test_the_shapes_of_one_array(save):
    cube = np.random.default_rng(0).normal(size=(4, 3, 2))
    for given, expected in [
        (Y[:, 1], Y[None, :, 1:]),
        (Y[None, :, 1], Y[None, :, 1:]),
        (Y[:, 1:], Y[None, :, 1:]),
        (Y, Y[None]),
        (cube, cube),
    ]:
        assert_array_equal(pcrlb.read_records(save(given)).y, expected, strict=True)


def test_arrays_are_chosen_by_name_and_columns_by_position():
    cube = np.arange(24.0).reshape(4, 3, 2)
    path = npz(Z=cube, clock=T, gain=cube[..., 0], Q=np.eye(2), model=np.array([len], object))
    y, times, inputs = pcrlb.read_records(path, columns="z", time="clock", inputs="gain")
    assert_array_equal(y, cube)
    assert_array_equal(times, T)
    assert_array_equal(inputs, cube[..., :1])
    for path in (npy(FRAME.to_numpy()), mat(data=FRAME.to_numpy())):
        assert_array_equal(pcrlb.read_records(path, columns=[2, 1], time=0).y[0], Y[:, ::-1])


def test_a_file_that_matlab_itself_wrote_in_version_7_3():
    path = Path(scipy.io.__file__).parent / "matlab/tests/data/testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("this build of SciPy has no test data")
    assert_array_equal(pcrlb.read_records(path).y, np.pi / 4 * np.arange(9)[None, :, None])


def test_a_workbooks_dates_and_sheets():
    noon = datetime.datetime(2024, 3, 5, 12)
    dated = [["when", "y"], [noon, 1], [noon + datetime.timedelta(seconds=1.5), 2]]
    path = workbook(first=ROWS, second=dated)
    for options in ({"sheet": "Second"}, {"columns": "y", "time": "when"}):
        assert pcrlb.read_records(path, **options).times.tolist() == [1709640000, 1709640001.5]


class Trap:
    def __reduce__(self):
        return Path("unpickled").touch, ()


def cut_short(path):
    Path(path).write_bytes(Path(path).read_bytes()[:-20])
    return path


REFUSALS = {
    r"log.xlsx has several sheets.*sheet=.*'a', 'b'": lambda: workbook(a=ROWS, b=ROWS),
    r"sheet 'a', row 3, column 'y': '#DIV/0!'": lambda: workbook(a=[["y"], [1], ["#DIV/0!"], [2]]),
    r"row 3, column 'y': '=A2\*2 \(not yet": lambda: workbook(a=[["y"], [1], ["=A2*2"], [3]]),
    "log.npy holds pickled objects": lambda: npy(np.array([Trap()])),
    "log.npz: 'y' holds pickled objects": lambda: npz(y=np.array([Trap()])),
    r"shape \(2, 3\), whose rows could be": lambda: npy(Y.T),
    "column 0 may be an index or the time": lambda: npy(FRAME.to_numpy()),
    r"do not fit one table: y \(3,\), states \(4,\)": lambda: npz(y=T, states=np.ones(4)),
    r"column 'inputs' may be": lambda: npz(y=Y, inputs=T),
    "is not a real number": lambda: mat(y=T * 1j),
    "'y' is a table, cell": lambda: mat(y=np.array([T, T[1:]], object)),
    "log.mat, row 2, column 'y': inf is not finite": lambda: mat(y=[1, np.inf]),
    "log.npy is damaged": lambda: cut_short(npy(Y)),
    "log.npz is damaged": lambda: cut_short(npz(y=Y)),
    "log.mat is damaged": lambda: cut_short(mat(y=Y)),
    "log.parquet is damaged": lambda: cut_short(parquet(FRAME)),
    r"row 0, column 'y': '\[1 2\]' is not a number": lambda: pl.DataFrame({"y": [[1, 2], [3, 4]]}),
    "holds a LazyFrame.*collect": lambda: pl.from_pandas(FRAME).lazy(),
    "log.xlsx is damaged": lambda: cut_short(workbook(a=ROWS)),
    "Frame 0, row 1, column 'a': 'high'": lambda: pd.DataFrame({"a": [1, "high"]}),
    "Frame 0 has no rows": lambda: FRAME[:0],
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    source = REFUSALS[message]()
    with pytest.raises(pcrlb.InputError, match=message):
        pcrlb.read_records(source)
    assert not Path("unpickled").exists()


def with_results(results, setting='fullCalcOnLoad="1"'):
    """A workbook whose column b holds formulas, with these results stored for them."""
    rows = [["t", "a", "b"], *([k, 1.5 * k + 1, f"=B{k + 2}-1"] for k in range(3))]
    with zipfile.ZipFile(workbook(log=rows)) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = re.sub("<v ?/>|<v></v>", "<v>{}</v>", parts["xl/worksheets/sheet1.xml"])
    parts["xl/worksheets/sheet1.xml"] = sheet.format(*results)
    parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', setting)
    with zipfile.ZipFile("log.xlsx", "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return "log.xlsx"


@pytest.mark.parametrize("options", [{}, {"columns": "b"}, {"time": "b"}, {"sequence": "b"}])
@pytest.mark.parametrize(
    ("result", "setting"), [(0, 'fullCalcOnLoad="1"'), (0, 'calcOnSave="0"'), ("", "")]
)
def test_formulas_that_were_never_calculated_are_refused(result, setting, options):
    path = with_results([result] * 3, setting)
    with pytest.raises(pcrlb.InputError, match=r"row 2, column 'b': '=B2-1 .*Open .* save it"):
        pcrlb.read_records(path, **({"columns": "a"} if options else {}) | options)
    assert pcrlb.read_records(path, columns="a").y.ravel().tolist() == [1, 2.5, 4]


@pytest.mark.parametrize(
    ("results", "setting"), [([0, 1.5, 3], 'fullCalcOnLoad="1"'), ([0, 0, 0], "")]
)
def test_a_calculated_zero_is_a_value(results, setting):
    assert pcrlb.read_records(with_results(results, setting)).y[0, :, 1].tolist() == results


def test_a_polars_series_is_one_record():
    assert_array_equal(pcrlb.read_records(pl.Series("y", [1, None, 3])).y, [[[1], [nan], [3]]])


def test_without_pyarrow_a_parquet_file_asks_for_it(monkeypatch):
    path = parquet(FRAME)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(pcrlb.InputError, match=r"^log.parquet needs .*pyarrow.*Install it"):
        pcrlb.read_records(path)
