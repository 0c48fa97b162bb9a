import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table

from fermifast import InputError
from fermifast.io.positions import name_column, read_positions
from fermifast.sky.frames import separation

RA, DEC = [83.63308, 187.27792], [22.0145, -0.5]
SKY = SkyCoord(RA, DEC, unit="deg")
L, B = SKY.galactic.l.deg, SKY.galactic.b.deg
OLD = SKY.fk4


def assert_right(table):
    assert table["ra"].dtype == table["dec"].dtype == np.float64
    assert separation(table["ra"], table["dec"], RA, DEC).max() < 1e-4


@pytest.mark.parametrize(
    "text",
    [
        "ra,dec\n83.63308,22.0145\n187.27792,-0.5",
        "DEJ2000;RAJ2000\n22,0145;83,63308\n-0,5;187,27792",
        "R.A. (deg),Decl. (deg)\n83.63308°,22.0145°\n-172.72208°,−0.5°",
        "RA (J2000.0),Dec (J2000.0)\n05 34 31.94,+22 00 52.2\n12 29 06.7,-00 30 00",
        "RA\tDEC\n05:34:31.94\t+22:00:52.2\n12:29:06.7\t-00:30",
        "ra dec\n5h34m31.94s 22d00m52.2s\n12h29m06.7s -0d30m",
        "ra|dec\n83°37′59.1″|22°00′52.2″\n12h 29m 06s.7|−0° 30′ 00″",
        "RA (h),Dec\n5.575539,22.0145\n12.485195,-0.5",
        f"ra_rad,dec_rad\n{SKY.ra.rad[0]},{SKY.dec.rad[0]}\n{SKY.ra.rad[1]},{SKY.dec.rad[1]}",
        f"GLON,GLAT\n{L[0]},{B[0]}\n{L[1] - 360},{B[1]}",
        f"# l b\n{L[0]} {B[0]}\n{L[1]} {B[1]}",
        f"RA_B1950,DEC_B1950\n{OLD.ra.deg[0]},{OLD.dec.deg[0]}\n{OLD.ra.deg[1]},{OLD.dec.deg[1]}",
        "RAh,RAm,RAs,DE-,DEd,DEm,DEs\n05,34,31.94,+,22,00,52.2\n12,29,06.7,-,00,30,00",
        "rah ram ras decd decm decs\n5 34 31.94 22 0 52.2\n12 29 6.7 -0 30 0",
        "coordinates,z\n05 34 31.94 +22 00 52.2,0\n12:29:06.7-00:30:00,1",
        "#VizieR\n_RAJ2000\t_DEJ2000\ndeg\tdeg\n-----\t-----\n83.63308\t+22.0145\n187.27792\t-00.5",
        "RA (deg)  Dec (deg)\n83.63308 22.0145 # the Crab\n187.27792 -0.5",
        "ra_err,ra,dec_err,dec,b,l\n1,83.63308,1,22.0145,3,4\n1,187.27792,1,-0.5,3,4",
        "83.63308 22.0145\n187.27792 -0.5",
        "1,83.63308,22.0145\n2,187.27792,-0.5",
        "83.63308 22.0145 0.5\n187.27792 -0.5 0.5",
        "05 34 31.94 +22 00 52.2\n12 29 06.7 -00 30 00",
        "| ra | dec |\n|---|---|\n| 83.63308 | 22.0145 |\n| 187.27792 | -0.5 |",
    ],
)
def test_forms(tmp_path, text):
    (tmp_path / "list.txt").write_text(text, encoding="utf-8")
    assert_right(read_positions(tmp_path / "list.txt"))


@pytest.mark.parametrize("header", ["", "name ra dec\n", "# Name RA Dec\n"])
@pytest.mark.parametrize(
    "rows",
    [
        "Crab 83.63308 22.0145\n3C 273 187.27792 -0.5",
        'Crab 83.63308 22.0145\n"3C 273" 187.27792 -0.5',
        "Crab   05 34 31.94 +22 00 52.2\n3C 273 12 29 06.7  -00 30 00",
    ],
)
def test_names_with_spaces_in_plain_text(tmp_path, header, rows):
    (tmp_path / "list.txt").write_text(header + rows)
    table = read_positions(tmp_path / "list.txt")
    assert_right(table)
    assert list(table[name_column(table)]) == ["Crab", "3C 273"]


@pytest.mark.parametrize(
    "source",
    [
        SKY.galactic,
        (RA, DEC),
        (SKY.ra.to(u.hourangle), SKY.dec.to(u.rad)),
        (["05:34:31.94", "12:29:06.7"], ["22:00:52.2", "-00:30:00"]),
        {"RA": RA, "Dec": DEC},
        QTable({"where": SKY.galactic}),
        QTable({"l": SKY.galactic.l, "b": SKY.galactic.b.to(u.arcmin)}),
    ],
)
def test_objects(source):
    assert_right(read_positions(source))


@pytest.mark.parametrize(
    ("suffix", "form"), [(".fits", "fits"), (".vot", "votable"), (".ecsv", "ascii.ecsv")]
)
def test_other_columns_pass_through(tmp_path, suffix, form):
    table = Table({"Source_Name": ["a", "b"], "RA": RA * u.deg, "DEC": DEC * u.deg, "z": [0.1, 0.2] * u.km})
    table.write(tmp_path / f"a{suffix}", format=form)
    for source in (tmp_path / f"a{suffix}", table):
        result = read_positions(source)
        assert_right(result)
        assert result.colnames == ["Source_Name", "ra", "dec", "z"]
        assert (list(result["Source_Name"]), result["z"].unit) == (["a", "b"], u.km)
    assert table.colnames == ["Source_Name", "RA", "DEC", "z"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,2", "needs columns named ra and dec"),
        ("ra,dec\n22,183.5", "row 1 has dec = 183.5"),
        ("ra,dec\n1,2\n400,2", "row 2 has ra = 400"),
        ("ra,dec\n1,2\n3,", "row 2 has no position"),
        ("name,ra,dec\na,north,east\nb,1,2", "row 1 has ra = 'north'"),
        ("ra,dec\n05:61:00,+1:00:00", "no angle"),
        ("ra,dec\n83:37:59,+1:00:00", "no angle"),
        ("name ra dec\nCrab 83.6 22.0 5.0", "line 2 has 4 fields"),
        ("1 2 3\n4 5 6", "add a header"),
    ],
)
def test_refusals(tmp_path, text, cause):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_positions(tmp_path / "list.csv")


def test_two_pairs_in_a_list_are_ambiguous():
    with pytest.raises(InputError, match="tuple"):
        read_positions([[10.0, 20.0], [30.0, 40.0]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "name,ra,dec\nCrab,83.633,22.014\n3C 273,187.278,2.052\nVela,128.836,-45.176\n",
        "Crab 05 34 31.9 +22 00 52\n3C 273 12:29:06.7 +02:03:09\nVela 08h35m20s -45d10m35s\n",
    ],
)
def test_fuzzed_lists_give_positions_or_one_line(tmp_path, text):
    rng, outcomes = np.random.default_rng(4), set()
    for _ in range(300):
        letters = list(text)
        for position in rng.integers(len(letters), size=rng.integers(1, 5)):
            letters[position] = rng.choice(["", *",;\t \n\"'#:.-+e09h°\0é|²"])
        (tmp_path / "a.txt").write_text("".join(letters), encoding="utf-8")
        try:
            table = read_positions(tmp_path / "a.txt")
        except InputError as error:
            assert "\n" not in str(error)
            assert error.__cause__ is None
            outcomes.add("refused")
        else:
            assert ((table["ra"] >= 0) & (table["ra"] < 360) & (abs(table["dec"]) <= 90)).all()
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


def test_bzcat_agrees_with_astropy(data):
    table = read_positions(data / "catalogs" / "bzcat5.csv")
    some = table[::20]
    sky = SkyCoord(some["RA (J2000.0)"].tolist(), some["Dec (J2000.0)"].tolist(), unit=("hourangle", "deg"))
    assert separation(some["ra"], some["dec"], sky.ra.deg, sky.dec.deg).max() < 1e-9
    assert table[name_column(table)][0] == "5BZQJ0000-3221"


@pytest.mark.parametrize("header", ["name,ra,dec\n", ""])
def test_a_failed_formula_in_the_first_cell_is_no_comment(tmp_path, header):
    (tmp_path / "a.csv").write_text(f"{header}#N/A,10.5,20.5\n# remark\nb,11.5,21.5\n#REF!,12.5,22.5\n")
    assert list(read_positions(tmp_path / "a.csv")["ra"]) == [10.5, 11.5, 12.5]
