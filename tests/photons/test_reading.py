"""Formats, inputs, repeats and bad rows."""

import gzip

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time

from fermifast import InputError
from fermifast.io.saved_index import write_saved
from fermifast.photons import limits
from fermifast.photons.reading import OPTIONAL_COLUMNS
from fermifast.sky.frames import icrs_to_galactic

pytestmark = pytest.mark.filterwarnings("error")


def assert_holds(photons, events):
    ours, theirs = np.argsort(photons.columns["energy"]), np.argsort(events["ENERGY"])
    for name in ("energy", "ra", "dec"):
        np.testing.assert_array_equal(photons.columns[name][ours], events[name.upper()][theirs])


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("name", "form"), [("a.fits", "32X"), ("a.fits.gz", "32L"), ("a.dat", "J")])
def test_every_column_is_read(make, read, small_chunks, name, form, threads):
    events = make.events() | {"WEIGHT": np.ones(600)}
    path = make.ft1(events, name, forms={"EVENT_CLASS": form, "EVENT_TYPE": form})
    photons = read(path, threads, keep=OPTIONAL_COLUMNS)
    events |= {"ZENITH": events["ZENITH_ANGLE"], "IDENTITY": events["RUN_ID"] << 32 | events["EVENT_ID"]}
    assert len(photons.columns) == 9
    for key, values in photons.columns.items():
        np.testing.assert_array_equal(values, events[key.upper()])
        assert values.flags.owndata and values.dtype.isnative
    assert photons.selection.has_psf_types and not photons.notices


def test_a_large_compressed_file_is_streamed(make, read, small_chunks, monkeypatch):
    monkeypatch.setattr("fermifast.photons.sources.LOAD_BYTES", 0)
    events = make.rows(make.events(), np.random.default_rng(1).permutation(600))
    assert_holds(read(make.ft1(events, "a.fits.gz")), events)


def test_scaled_columns_and_other_units(make, read):
    events = make.events()
    path = make.ft1(events | {"ENERGY": events["ENERGY"] / 1000, "RA": events["RA"] / 2}, TUNIT1="GeV")
    path.write_bytes(path.read_bytes().replace(b"PASS_VER= 'P8R3    '", b"TSCAL2  =        2.0"))
    photons = read(path)
    np.testing.assert_allclose(photons.columns["energy"], events["ENERGY"], rtol=1e-6)
    np.testing.assert_array_equal(photons.columns["ra"], events["RA"])


@pytest.mark.parametrize(
    ("version", "cut", "values", "expected", "kept"),
    [
        ("P7V6", [("BIT_MASK(EVENT_CLASS,2)", "1:1")], [5, 13], ("P7V6", "SOURCE"), 600),
        ("P7REP", [], [1, 5], ("P7REP", "SOURCE"), 300),
        ("NONE", [("EVENT_CLASS", "3:4")], [3, 4], ("P6", "DIFFUSE"), 600),
        (None, [], [2, 3], ("P6", "DIFFUSE"), 300),
    ],
)
def test_earlier_passes(make, read, version, cut, values, expected, kept):
    events = make.events() | {"EVENT_CLASS": np.resize(values, 600)}
    del events["EVENT_TYPE"]
    photons = read(make.ft1(events, cuts=cut, forms={"EVENT_CLASS": "J"}, PASS_VER=version))
    assert (photons.selection.pass_version, photons.selection.event_class) == expected
    assert len(photons) == kept and not photons.selection.has_psf_types
    assert set(photons.columns["event_type"]) == {1, 2}


def test_a_long_query_in_several_files_with_spaces_in_their_path(make, read, tmp_path, monkeypatch):
    events, folder = make.events(), tmp_path / "my data"
    folder.mkdir()
    paths = [make.ft1(make.rows(events, slice(i, None, 3)), f"my data/L1 PH0{i}.fits") for i in range(3)]
    make.ft2(np.array([0.0]), np.array([30.0]), "my data/L1 SC00.fits")
    (folder / "events.txt").write_text("# query\r\n" + "".join(f"{path.name}\r\n" for path in paths))
    first = read(paths)
    assert_holds(first, events)
    for form in (paths[::-1], folder, f"@{folder}/events.txt", folder / "events.txt", f"{folder}/*PH*"):
        np.testing.assert_array_equal(read(form).columns["ra"], first.columns["ra"])


@pytest.mark.parametrize("dropped", [(), ("RUN_ID",), ("RUN_ID", "TIME")])
def test_a_file_given_twice_counts_once(make, read, small_chunks, dropped):
    events = {name: values for name, values in make.events().items() if name not in dropped}
    shuffled = make.rows(events, np.random.default_rng(1).permutation(600))
    path = make.ft1(events)
    photons = read(
        [path, path, make.ft1(shuffled, "copy.fits.gz"), make.ft1(make.rows(events, slice(50)), "c.fits")]
    )
    assert_holds(photons, events)
    assert "650 duplicate" in photons.notices


@pytest.mark.parametrize(
    "rows", [np.r_[:600, 3], np.r_[:97, 96:600], np.r_[:10, 9:600], np.r_[599:-1:-1, :600]]
)
def test_repeats_within_a_file(make, read, small_chunks, rows):
    events = make.events()
    assert_holds(read(make.ft1(make.rows(events, rows))), events)


def test_simulations_that_reuse_their_event_numbers_lose_nothing(make, read):
    blank = {"RUN_ID": np.zeros(600), "EVENT_ID": np.zeros(600)}
    paths = [
        make.ft1(make.rows(make.events(seed=i), slice(None, None, -1)) | blank, f"{i}.fits") for i in (1, 2)
    ]
    assert len(read(paths)) == 1200


def test_ragged_weeks_that_share_a_run(make, read, small_chunks):
    events = make.events(3000, span=30000)
    paths = []
    for i in range(3):
        limits = make.start + np.array([10000 * i - 500, 10000 * i + 10500])
        week = make.rows(events, (events["TIME"] >= limits[0]) & (events["TIME"] <= limits[1]))
        paths.append(make.ft1(week, f"w{i}.fits", gti=limits))
    photons = read(paths)
    assert_holds(photons, events)
    assert len(photons.selection.gti) == 1


def test_impossible_rows_are_dropped_and_counted(make, read):
    events = make.events()
    faults = [
        ("RA", np.nan),
        ("DEC", 91),
        ("ENERGY", -5),
        ("ENERGY", np.inf),
        ("TIME", np.nan),
        ("THETA", 400),
    ]
    for row, (name, value) in enumerate(faults):
        events[name][row] = value
    photons = read(make.ft1(events))
    assert_holds(photons, make.rows(events, slice(6, None)))
    assert "dropped 6 of 600 rows" in photons.notices


def test_a_week_with_61_photons_and_one_with_none(make, read):
    few, none = make.ft1(make.events(61)), make.ft1(make.events(0), "none.fits", gti=[])
    photons = read([few, none])
    assert len(photons) == 61 and photons.selection.coverage.is_all_sky
    with pytest.raises(InputError, match=r"none\.fits: holds no photons"):
        read(none)


def test_files_that_are_not_photons_are_named(make, read, tmp_path):
    whole = make.ft1(make.events()).read_bytes()
    huge = whole.replace(b"NAXIS2  =                  600", b"NAXIS2  =       60000000000000")
    cases = {
        "short.fits": (whole[:20000], "truncated"),
        "short.fits.gz": (gzip.compress(whole)[:9000], "truncated"),
        "huge.fits": (huge, "claims 60,000,000,000,000 rows"),
        "huge.fits.gz": (gzip.compress(huge), "claims 60,000,000,000,000 rows"),
        "page.fits": (b"<html>Not found</html>", "not a FITS file"),
        "empty.fits": (b"", "is empty"),
        "sc.fits": (make.ft2(np.array([0.0]), np.array([1.0])).read_bytes(), "goes with `spacecraft`"),
        "xray.fits": (make.ft1(make.events(), TELESCOP="HESS").read_bytes(), "not of the Fermi LAT"),
        "stars.csv": (b"ra,dec\n1,2\n", "no column ENERGY"),
        "loop.txt": (b"@loop.txt", "includes itself"),
    }
    for name, (content, cause) in cases.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            read("@" * name.endswith("txt") + str(tmp_path / name))
    for given, cause in [
        (tmp_path / "gone.fits", "no such file"),
        ([], "no photons were given"),
        (3, "type int"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(given)


@pytest.mark.parametrize("suffix", ["csv", "ecsv"])
def test_photon_tables_in_files(make, read, tmp_path, suffix):
    events = make.events()
    table = Table({name.lower(): events[name] for name in ("ENERGY", "RA", "DEC", "TIME")})
    for name in "ab":
        table.write(tmp_path / f"{name}.{suffix}")
    photons = read([tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"])
    assert_holds(photons, events)
    assert np.isnan(photons.columns["theta"]).all() and not photons.columns["event_type"].any()
    assert all(words in photons.notices for words in ("no θ", "no conversion type", "no zenith cut"))
    assert photons.selection.zmax is None and photons.selection.emax == events["ENERGY"].max()


def test_a_table_read_by_astropy_keeps_its_header(make, read):
    path = make.ft1(make.events(), cuts=[("ENERGY", "200:5000"), ("BIT_MASK(EVENT_CLASS,128,P8R3)", "1:1")])
    direct, table = (read(one, evclass="clean") for one in (path, Table.read(path, hdu=1)))
    assert (table.selection.pass_version, table.selection.emin) == ("P8R3", 200)
    for name, values in direct.columns.items():
        np.testing.assert_array_equal(table.columns[name], values)


def test_units_frames_and_dates_in_tables(make, read):
    events = make.events()
    glon, glat = icrs_to_galactic(events["RA"], events["DEC"])
    time = Time(51910, 7.428703703703703e-4, format="mjd", scale="tt") + events["TIME"] * u.s
    table = QTable(
        {
            "GLON": np.radians(glon) * u.rad,
            "GLAT": glat * u.deg,
            "E": events["ENERGY"] / 1e3 * u.GeV,
            "time": time,
        }
    )
    photons = read(table, keep=["time"])
    for name in ("ra", "dec", "energy", "time"):
        np.testing.assert_allclose(
            photons.columns[name], events[name.upper()], rtol=1e-6 * (name != "time"), atol=1e-4
        )


def test_arrays_are_numbered_by_row_and_left_unchanged(read):
    arrays = {"ra": np.array([-10, 5, 5, 5], "f4"), "dec": [1, 2, 2, 2], "energy": [200, 50, 300, 300]}
    photons = read(arrays, keep=["identity", "time"])
    assert photons.columns["identity"].tolist() == [0, 2, 3]
    assert photons.columns["ra"].tolist() == [350, 5, 5] and arrays["ra"][0] == -10
    assert photons.selection.gti is None and "time" not in photons.columns


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"energy": [0.2, 1.5]}, "too low for MeV"),
        ({"energy": [1, 2] * u.m}, "cannot be turned into MeV"),
        ({"ra": ["05:34:31", "6"]}, "decimal degrees.*05:34:31"),
        ({"dec": [1, 2, 3]}, "differ in length"),
        ({"dec": np.ones((2, 2))}, "one number per photon"),
        ({"RA": [1, 2]}, "both give ra"),
    ],
)
def test_bad_arrays(read, change, cause):
    with pytest.raises(InputError, match=cause):
        read({"ra": [1, 2], "dec": [1, 2], "energy": [200, 300]} | change)


def test_an_unstated_lower_limit_is_taken_from_the_photons(make, read):
    events = make.events()
    photons = read(make.ft1(events | {"ENERGY": events["ENERGY"] * 10}))
    assert photons.selection.emin == 1000 and "begin at 1000 MeV" in photons.notices


def test_saved_indexes_narrow_and_join(make, read, tmp_path, small_chunks):
    old, new = make.events(), make.events(seed=1, start=make.start + 1000)
    new["ENERGY"][0] = 1e6
    paths = [make.ft1(old), make.ft1(new, "new.fits", gti=[make.start + 1000, make.start + 2000])]
    photons, saved = read(paths[0], emin=150, keep=OPTIONAL_COLUMNS), tmp_path / "sky.ffi"
    write_saved(saved, photons.selection, {k: v[::-1] for k, v in photons.columns.items()}, {}, {}, False)
    cuts = {"emin": 200, "zmax": 60, "evclass": "clean", "evtype": "front", "tmax": make.start + 700}
    for ours, theirs in [
        (read(saved), photons),
        (read(photons, **cuts), read(paths[0], **cuts)),
        (read(saved, **cuts), read(paths[0], **cuts)),
        (read([saved, *paths]), read(paths, emin=150)),
    ]:
        assert sorted(ours.columns["energy"]) == sorted(theirs.columns["energy"])
        assert (ours.selection.emin, ours.selection.zmax) == (theirs.selection.emin, theirs.selection.zmax)
        np.testing.assert_array_equal(ours.selection.gti, theirs.selection.gti)
    assert "--emin 100 is below" in read(saved, emin=100).notices
    content = bytearray(saved.read_bytes())
    content[100] ^= 1
    saved.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read(saved)


@pytest.mark.parametrize("room", [1000, 4700])
def test_a_job_that_cannot_fit_is_refused_with_a_cut_that_does(make, read, monkeypatch, room):
    path = make.ft1(make.events(5000))
    monkeypatch.setattr(limits, "available_memory", lambda: room * 39)
    with pytest.raises(InputError, match=r"about 5,000 photons.*`emin` \d+ would fit") as refusal:
        read(path)
    assert room / 2 < len(read(path, emin=str(refusal.value).split("`emin` ")[1].split()[0])) <= room


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current")),
        ("4:memory:/job/step", "memory/job", ("memory.limit_in_bytes", "memory.usage_in_bytes")),
    ],
)
def test_a_parent_cgroup_limits_memory(tmp_path, monkeypatch, line, folder, names):
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "own").write_text(line)
    for name, text in zip(
        (*names, "memory.stat"), ("1000", "700", "anon 400\ninactive_file 300"), strict=True
    ):
        (tmp_path / folder / name).write_text(text)
    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "OWN_CGROUPS", tmp_path / "own")
    assert limits.available_memory() == 600


@pytest.mark.parametrize(
    ("name", "count", "version", "coverage"),
    [
        ("2fhl/ft1.fits.gz", 60275, "P8R2", "all-sky"),
        ("smc/ft1.fits.gz", 51997, "P8R2", "circle(14.5"),
        ("galactic-centre/ft1.fits.gz", 32843, "P8R2", "galactic box(-10.0"),
        ("cta102/ft1.fits", 4344, "P8R3", "circle(338.49597,11.963046,4)"),
        ("crab-pass8", 1507, "P8R2", "circle(83.6331,22.0145,15)"),
        ("crab-pass7", 3206, "P7V6", "circle(83.6331,22.0145,7.5)"),
        ("crab-pass6", 2840, "P6", "circle(83.6331,22.0145,7.5)"),
        ("nova-her/ft1-psf*", 1444, "P8R3", "circle(284.25"),
        ("grb", 11289, None, "circle(264.9"),
        ("odd/27-photons-long-gti.fits.gz", 27, "P8R2", "circle(7.6"),
        ("odd/no-gti-geocentred.fits.gz", 6973, "P8R2", "circle(7.6"),
        ("odd/prelaunch-simulation.fits.gz", 254, None, "circle(83,22,20)"),
        ("odd/two-cones-no-class-cut.fits.gz", 1134, "P7REP", "circle(347.5463,-5.9517002,5) & circle("),
    ],
)
def test_real_files(data, read, name, count, version, coverage):
    photons = read(data / "photons" / name)
    selection = photons.selection
    assert (len(photons), selection.pass_version, selection.event_types) == (count, version, 3)
    assert str(selection.coverage).startswith(coverage)


def test_our_cuts_agree_with_gtselect(data, read):
    folder = data / "photons" / "nova-her"
    cuts = {"tmin": 645196187, "emax": "100GeV", "coverage": "circle(284.25,16.8833,7.571067812)"}
    ours = read(folder / "PH00.fits", evtype="psf2", keep=["identity"], spacecraft=folder, **cuts)
    theirs = fits.getdata(folder / "ft1-psf2.fits", "EVENTS")
    assert sorted(ours.columns["identity"]) == sorted(theirs["RUN_ID"].astype(int) << 32 | theirs["EVENT_ID"])
