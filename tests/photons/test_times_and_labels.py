"""Data quality, clocks, good time, identities, and what headers say of class and response."""

from importlib import import_module

import click
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import fermifast
from fermifast import InputError
from fermifast.cli import COMMANDS


def mask(number):
    return f"BIT_MASK(EVENT_CLASS,{number},P8R3)", "1:1"


@pytest.fixture
def ft2(make):
    """Rows of 100 s, of which the second is a flare's and the third is bad."""
    start = make.start + 100.0 * np.arange(10)
    return make.ft2(start, start + 100, DATA_QUAL=[1, -1, 0, *[1] * 7])


@pytest.mark.parametrize(("quality", "lost"), [(None, [1, 2]), ("transient", [2]), ("all", [])])
def test_each_data_quality_counts_what_it_leaves_out(make, read, ft2, quality, lost):
    events = make.events()
    bad = np.isin((events["TIME"] - make.start) // 100, lost)[events["ENERGY"] >= 200]
    photons = read(make.ft1(events), spacecraft=ft2, data_quality=quality, emin=200)
    assert len(photons) == np.count_nonzero(~bad)
    expected = f"{100 * len(lost)} s ({10 * len(lost)}%) of the good time, with {bad.sum()} photons"
    assert expected in photons.notices if lost else not photons.notices
    assert ("--data-quality transient" in photons.notices) == (quality is None)


def test_the_smallest_loss_is_reported(make, read):
    edges = make.start + np.array([0, 5e5, 5e5 + 0.5, 1e6])
    ft2 = make.ft2(edges[:-1], edges[1:], DATA_QUAL=[1, -1, 1])
    path = make.ft1(make.events(span=1e6), gti=edges[[0, -1]])
    assert "as bad 0.5 s" in read(path, spacecraft=ft2).notices
    with pytest.raises(InputError, match='`data_quality="transient"`'):
        read(path, spacecraft=ft2, tmin=edges[1], tmax=edges[2])
    with pytest.raises(InputError, match="must be good, transient or all"):
        read(path, spacecraft=ft2, data_quality="best")
    assert "no effect without --spacecraft" in read(path, data_quality="all").notices


def test_an_index_keeps_its_data_quality(make, read, ft2, tmp_path):
    path, saved = make.ft1(make.events()), tmp_path / "a.ffi"
    built = fermifast.index(path, spacecraft=ft2, data_quality="transient", output=saved, quiet=True)
    again = read(saved, spacecraft=ft2)
    assert (len(again), again.selection.data_quality) == (len(built), "transient")
    good = fermifast.Index(built, data_quality="good", quiet=True)
    assert len(good) == len(read(path, spacecraft=ft2)) < len(built)
    assert "adds nothing" in read(good, spacecraft=ft2, data_quality="transient").notices


def test_a_saved_index_repeats_a_cut_that_no_exposure_allows_for(make, tmp_path):
    path = make.ft1(make.events(), cuts=[mask(128), ("THETA", "0:70")])
    fermifast.index(path, output=tmp_path / "a.ffi", quiet=True)
    for options in ({}, {"emin": 200}):
        table = fermifast.probe(tmp_path / "a.ffi", ([0], [0]), method="flat", quiet=True, **options)
        assert sum("'THETA 0:70' is not allowed for" in text for text in table.meta["NOTICES"]) == 1


@pytest.mark.parametrize("cards", [{"TIMEREF": "SOLARSYSTEM"}, {"TIMESYS": "TDB"}])
def test_barycentred_times_in_any_form(make, read, ft2, tmp_path, cards):
    path = make.ft1(make.events(), "moved.fits", **cards)
    index = fermifast.index(path, output=tmp_path / "a.ffi", quiet=True)
    for photons in (path, index, tmp_path / "a.ffi", Table.read(path, hdu=1)):
        assert read(photons).selection.time_reference == "SOLARSYSTEM"
        with pytest.raises(InputError, match="barycentred"):
            read(photons, spacecraft=ft2)
    with pytest.raises(InputError, match="barycentred, so they cannot be joined"):
        read([path, make.ft1(make.events())])
    start = make.start + 1e5
    later = make.ft1(make.events(start=start), gti=[start, start + 1000])
    assert read([path, later]).selection.time_reference == "SOLARSYSTEM"


def test_barycentred_good_time_is_told_from_the_spacecrafts(make, read, ft2):
    local = make.ft1(make.events(), "local.fits", TIMEREF="LOCAL")
    moved = make.ft1(make.events(), "moved.fits", TIMEREF="SOLARSYSTEM")
    table = Table.read(moved, hdu="GTI")
    table.meta["TIMESYS"] = "TDB"
    for gti in (moved, table, fits.table_to_hdu(table)):
        with pytest.raises(InputError, match="`gti`: its times are barycentred"):
            read(local, spacecraft=ft2, gti=gti)
    pairs = [[make.start, make.start + 500]]
    for photons, gti, differ in ((local, moved, 1), (moved, local, 1), (moved, moved, 0), (moved, pairs, 0)):
        assert read(photons, gti=gti).notices.count("500 s off") == differ


def test_geocentred_times_serve_as_the_spacecrafts(make, read, ft2):
    events = make.events()
    moved = make.ft1(events | {"TIME": events["TIME"] + 0.02}, "moved.fits", TIMEREF="GEOCENTRIC")
    assert len(read([moved, make.ft1(events)], spacecraft=ft2, data_quality="all")) == 600


def test_photons_that_differ_only_in_time_are_not_duplicates(make, read):
    events = make.events(span=500) | {"RUN_ID": np.zeros(600), "EVENT_ID": np.zeros(600)}
    later = events | {"TIME": events["TIME"] + 500}
    both = {name: np.append(later[name], events[name]) for name in events}
    assert len(read(make.ft1(both))) == 1200
    assert len(read([make.ft1(events), make.ft1(later, "b.fits"), make.ft1(later, "c.fits")])) == 1200


def test_forms_of_good_time(make, read):
    rows = make.start + np.array([[-50, 300], [600, 1050]])
    path = make.ft1(make.events(), gti=rows)
    table, expected = Table.read(path, hdu=1), len(read(path))
    with fits.open(path) as hdus:
        given = [
            (table, one) for one in (rows, rows.tolist(), path, hdus[2], hdus[2].data, Table(hdus[2].data))
        ]
        for photons, gti in [*given, (hdus, None), ([hdus], None), (hdus[1], rows)]:
            result = read(photons, gti=gti)
            assert len(result) == expected and "gti=" not in result.notices
            np.testing.assert_array_equal(result.selection.gti, rows)
        assert "gti=" in read(hdus[1]).notices
    assert (read(path, gti=(0, make.start + 700)).selection.gti - make.start).tolist() == [
        [-50, 300],
        [600, 700],
    ]
    for bad in ([1, 2, 3], [[2, 1]], [[np.nan, 1]], {"a": [1]}, [[1, 2]], object()):
        with pytest.raises(InputError, match="`gti`"):
            read(table, gti=bad)


def test_masks_of_several_classes(make, read):
    events = make.events() | {"EVENT_CLASS": np.resize([8, 65536, 8 + 16 + 128], 600)}
    path = make.ft1(events, cuts=[mask(65544)])
    photons = read(path)
    assert len(photons) == 200 and "keeps several classes, so SOURCE" in photons.notices
    assert len(read(path, evclass=8)) == 400 and len(read(path, evclass="transient015s")) == 200
    with pytest.raises(InputError, match="TRANSIENT020E and TRANSIENT015S, which lack"):
        read(path, evclass="transient100")
    assert read(make.ft1(events, cuts=[mask(128 + 256)])).selection.event_class == "SOURCE"
    with pytest.raises(InputError, match="choose one with `evclass`"):
        read(make.ft1(events, cuts=[mask(256 + 2048)]))
    del events["EVENT_CLASS"]
    with pytest.raises(InputError, match="no EVENT_CLASS column"):
        read(make.ft1(events, cuts=[mask(65544)]))


def test_irf_version(make, read):
    events = make.events()
    photons = read(make.ft1(events, cuts=[("IRF_VERSION", "P8R2_CLEAN_V6 (PSF)")], PASS_VER=None))
    selection = photons.selection
    assert (selection.pass_version, selection.event_class, selection.irf) == (
        "P8R2",
        "CLEAN",
        "P8R2_CLEAN_V6",
    )
    assert len(photons) == np.count_nonzero(events["EVENT_CLASS"] & 256) and not photons.notices
    files = [
        make.ft1(events, f"{v}.fits", cuts=[mask(128), ("IRF_VERSION", f"P8R3_SOURCE_V{v}")]) for v in (2, 3)
    ]
    photons = read(files)
    assert photons.selection.irf is None and "no one response" in photons.notices


def test_every_command_sorts_its_files_by_their_contents(make, cli):
    start = make.start + np.zeros(1)
    first, second = (str(make.ft2(start, start + 1000, name)) for name in ("a.fits", "b.fits.gz"))
    photons = str(make.ft1(make.events()))
    status, printed, _ = cli("info", "--spacecraft", photons, first, second)
    assert status == 0 and "600 of 600 rows" in printed
    commands = [import_module(f"fermifast.cli.{name}").command for name in COMMANDS]
    takers = [one for one in commands if "spacecraft" in {parameter.name for parameter in one.params}]
    assert len(takers) > 10
    for command in takers:
        with pytest.raises(click.UsageError, match="every file is a spacecraft"):
            command.callback(photons=(second,), spacecraft=(first,))
