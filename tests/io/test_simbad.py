import numpy as np
import pytest

from fermifast import InputError
from fermifast.io.positions import name_column, read_positions
from fermifast.io.tables import read_table, write_table
from fermifast.runtime import running

LIST = """C.D.S.  -  SIMBAD4 rel 1.8  -  2024.03.01CET10:00:00

coord 05 34 31.9 +22 00 52 (ICRS, J2000, 2000.0), radius: 90 deg | ra > 1 & dec < 80
---------------------------------------------------------------

Number of objects : 6

#|dist(asec)|  identifier |typ| coord1 (ICRS,J2000/2000)  |Mag R|Mag r|spec. type|#bib|#not
-|----------|-------------|---|---------------------------|-----|-----|----------|----|----
1|      0.46|M   1        |SNR|05 34 31.94 +22 00 52.2    |    ~| 8.4 |~         |6000|   0
2|     91.90|IC  443      |SNR|06 17 00 +22 34.2          |12.5 |    ~|B0V       |1000|   0
3|    100.00|NAME A Group |MGr|No Coord.                  |    ~|    ~|~         |  12|   1
4|    200.00|[AB99]   7   |gam|04 47 -00 30               |    ~|    ~|~         |   1|   0
5|    300.00|GRB 1        |gB |04 47.5 +16                |    ~|    ~|~         |   1|   0
6|    400.00|GRB 2        |gB |03 -05                     |    ~|    ~|~         |   1|   0
================================================================================
"""
PLACES = [(83.63308, 22.0145), (94.25, 22.57), (71.75, -0.5), (71.875, 16), (45, -5)]


def read(tmp_path, text):
    (tmp_path / "simbad.txt").write_text(text)
    with running(quiet=True) as notices:
        return read_positions(tmp_path / "simbad.txt"), notices


@pytest.mark.parametrize("delimiter", "|;\t")
def test_a_list_with_its_preamble(tmp_path, delimiter):
    table, notices = read(tmp_path, LIST.replace("|", delimiter))
    np.testing.assert_allclose(np.c_[table["ra"], table["dec"]], PLACES, atol=1e-5)
    assert list(table[name_column(table)]) == ["M 1", "IC 443", "[AB99] 7", "GRB 1", "GRB 2"]
    assert list(table["n_bib"][:2]) == [6000, 1000]
    np.testing.assert_array_equal(table["Mag R"][:2], [np.nan, 12.5])
    assert len(notices) == 1 and "left out 1 of 6" in notices[0]


@pytest.mark.parametrize("suffix", ["csv", "fits", "vot", "ecsv"])
def test_a_list_passes_through_our_own_tables(tmp_path, suffix):
    table, _ = read(tmp_path, LIST)
    table["ra"] += 1
    write_table(table, tmp_path / f"out.{suffix}")
    np.testing.assert_allclose(read_positions(tmp_path / f"out.{suffix}")["ra"], table["ra"])
    assert read_table(tmp_path / f"out.{suffix}").colnames == table.colnames


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("ICRS,J2015.5/2000", "083.63308 +22.01450"),
        ("FK5,J2000/2000", "05:34:31.94 +22:00:52.2"),
        ("FK5,J2000/1975", "05 33 01.6 +21 59 55"),
        ("FK4,B1950/1950", "05 31 31.43 +21 58 54.4"),
        ("Gal,J2000/2000", "184.5575 -05.7844"),
        ("Gal,J2000/2000", "184 33 27 -05 47 04"),
        ("Ecl,J2000/2000", "084.0976 -01.2945"),
    ],
)
def test_the_title_gives_the_frame(tmp_path, title, cell):
    table, _ = read(tmp_path, f"#|identifier|coord2 ({title})\n1|M 1|{cell}\n2|none|~\n")
    np.testing.assert_allclose(np.c_[table["ra"], table["dec"]], PLACES[:1], atol=1e-3)


def test_the_page_of_one_object(tmp_path):
    page = "M1\n--\n\nObject M   1  ---  SNR  ---  OID=@1\n\nCoordinates(ICRS,ep=J2000,eq=2000): "
    table, _ = read(tmp_path, page + "05 34 31.94  +22 00 52.2 (Opt ) C [~ ~ ] 2011A&A\nParallax: ~\n")
    assert list(table["identifier"]) == ["M 1"]
    np.testing.assert_allclose(np.c_[table["ra"], table["dec"]], PLACES[:1], atol=1e-5)


def test_bars_inside_cells_and_further_measurements(tmp_path):
    header = "#|identifier|all types|coord1 (ICRS,J2000/2000)|Mag V\n"
    table, _ = read(tmp_path, header + "1|M 1|SNR|Rad|X|05 34 31.94 +22 00 52.2|8.4\n | | | |8.5\n")
    assert list(table.iterrows("all types", "Mag V")) == [("SNR|Rad|X", 8.4)]


def test_a_list_that_is_cut_short(tmp_path):
    with pytest.raises(InputError, match="line 11 has 5 fields"):
        read(tmp_path, LIST[: LIST.index("34.2") + 1])
    assert "lists 2 of the 6" in read(tmp_path, LIST[: LIST.index("3|  ")])[1][0]
