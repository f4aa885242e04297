"""Tables of numbers in text, in any dialect."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxspec.io.formats.text import read_table

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@quick
@given(
    rows=st.lists(st.lists(st.floats(-1e30, 1e30), min_size=3, max_size=3), min_size=2, max_size=6),
    dialect=st.sampled_from([(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ",")]),
    exponent=st.sampled_from("eED"),
    ending=st.sampled_from(["\n", "\r", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    title=st.sampled_from([[], ["Best fit of 2018, run 2"], ["# a comment"]]),
    comment=st.sampled_from(["", "#", "# "]),
)
def test_text_dialects(tmp_path_factory, rows, dialect, exponent, ending, encoding, title, comment):
    separator, decimal = dialect
    lines = [
        separator.join(f"{value:.17e}".replace("e", exponent).replace(".", decimal) for value in row) for row in rows
    ]
    path = tmp_path_factory.getbasetemp() / "dialect.txt"
    path.write_bytes(ending.join([*title, comment + separator.join(["L", "TT", "EE"]), *lines]).encode(encoding))
    table = read_table(path)
    np.testing.assert_array_equal(table.values, rows)
    assert table.names == ["L", "TT", "EE"]


def test_a_damaged_row_is_named(tmp_path):
    for row in ("3 4", "3 4 x"):
        (tmp_path / "a.txt").write_text(f"1 2 3\n2 3 4\n{row}\n4 5 6\n")
        with pytest.raises(ValueError, match="line 3"):
            read_table(tmp_path / "a.txt").numbers(2)
    for row in ("about 1,2.5", "#VALUE!,2.5", "1,#DIV/0!", "1,error"):
        (tmp_path / "a.txt").write_text(f"t,x\n{row}\n2,3.5\n3,1.5\n")
        with pytest.raises(ValueError, match="line 2"):
            list(map(read_table(tmp_path / "a.txt").numbers, (0, 1)))


@quick
@example(cents=[0, -1, 0], marks=",.", negative="\u2212{}")
@given(
    cents=st.lists(st.integers(-(10**9), 10**9), min_size=3, max_size=8),
    marks=st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]),
    negative=st.sampled_from(["-{}", "({})", "{}-", "\u2212{}"]),
)
def test_thousands_separators_and_signs(tmp_path_factory, cents, marks, negative):
    sizes = [f"{abs(value) / 100:,.2f}".translate(str.maketrans(",.", marks)) for value in cents]
    lines = [
        f"{n};{negative.format(size) if value < 0 else size}"
        for n, (value, size) in enumerate(zip(cents, sizes, strict=True))
    ]
    (path := tmp_path_factory.getbasetemp() / "grouped.csv").write_text("\n".join(lines), encoding="utf-8")
    np.testing.assert_allclose(read_table(path).values[:, 1], np.array(cents) / 100)


def test_a_mark_that_could_be_either_must_be_named(tmp_path):
    (path := tmp_path / "a.tsv").write_text("1\t1,250\n2\t2,500\n3\t1,125\n")
    with pytest.raises(ValueError, match=r"decimal='comma' to read it as 1\.25"):
        _ = read_table(path).values
    assert read_table(path, "comma").values[0, 1] == 1.25
    assert read_table(path, "point").values[0, 1] == 1250
    path.write_text("1;1.250\n2;987\n3;1.125\n")
    assert read_table(path).values[:, 1].tolist() == [1250, 987, 1125]
