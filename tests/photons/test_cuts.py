"""The options, the header's defaults, and inputs that differ."""

import numpy as np
import pytest

from fermifast import InputError
from fermifast.io.spacecraft import read_spacecraft
from fermifast.photons import gti
from fermifast.runtime import running
from fermifast.sky.frames import separation

pytestmark = pytest.mark.filterwarnings("error")
SOURCE = ("BIT_MASK(EVENT_CLASS,128,P8R3)", "1:1")


def of_type(make, events, mask, span=(0, 1000)):
    limits = make.start + np.array(span)
    rows = (events["EVENT_TYPE"] & mask > 0) & gti.contains(limits[None], events["TIME"])
    cuts = [SOURCE, (f"BIT_MASK(EVENT_TYPE,{mask},P8R3)", "1:1")]
    return make.ft1(make.rows(events, rows), f"{mask}-{span[0]}.fits", cuts=cuts, gti=limits)


def test_each_cut(make, read, small_chunks):
    e = make.events()
    path = make.ft1(e)
    for options, passes in [
        ({"emin": "0.2GeV", "emax": 900}, (e["ENERGY"] >= 200) & (e["ENERGY"] <= 900)),
        ({"tmin": "2010-07-05T05:21:38", "tmax": make.start + 500}, abs(e["TIME"] - make.start - 300) <= 200),
        ({"zmax": 40}, e["ZENITH_ANGLE"] <= 40),
        ({"evclass": 256}, e["EVENT_CLASS"] > 128),
        ({"evtype": "back"}, e["CONVERSION_TYPE"] == 1),
        ({"evtype": "PSF2+psf3"}, e["EVENT_TYPE"] >= 16),
        ({"coverage": "circle(10,20,50)"}, separation(e["RA"], e["DEC"], 10, 20) <= 50),
    ]:
        assert 0 < passes.sum() < 600
        np.testing.assert_array_equal(read(path, **options).columns["ra"], e["RA"][passes])


@pytest.mark.parametrize(
    ("cuts", "options", "expected"),
    [
        ([("ENERGY", "30:300000")], {}, (100, 90)),
        ([("ENERGY", "1000:300000")], {}, (1000, 105)),
        ([("ZENITH_ANGLE", "0:180")], {"emin": "1GeV"}, (1000, 105)),
        ([("ZENITH_ANGLE", ":100")], {}, (100, 100)),
        ([("ZENITH_ANGLE", ":100"), ("ENERGY", "200:")], {"zmax": 105, "emin": 50}, (200, 100)),
        ([], {"zmax": 180}, (100, None)),
    ],
)
def test_defaults_follow_the_header(make, read, cuts, options, expected):
    selection = read(make.ft1(make.events(), cuts=[SOURCE, *cuts]), **options).selection
    assert (selection.emin, selection.zmax) == expected


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"emin": 500, "emax": 200}, "must be below `emax`"),
        ({"emin": "1 parsec"}, "`emin`: .* not an energy"),
        ({"emax": 50}, "`emin` defaults to 100"),
        ({"emin": "9TeV"}, "no photons are left of 600; dropped 600 by the cut on energy"),
        ({"zmax": -1}, "`zmax`"),
        ({"tmin": 4e8}, "leave no good time.*2010-07-05"),
        ({"tmin": 55000}, "write 'MJD 55000'"),
        ({"evclass": "transient020"}, "holds the class SOURCE"),
        ({"evclass": 3}, "has the classes"),
        ({"evtype": 5}, "choose among"),
    ],
)
def test_impossible_cuts_name_their_cause(make, read, options, cause):
    with pytest.raises(InputError, match=cause):
        read(make.ft1(make.events()), **options)


def test_classes_are_not_one_chain(make, read):
    path = make.ft1(make.events(), cuts=[("BIT_MASK(EVENT_CLASS,256,P8R3)", "1:1")])
    with pytest.raises(InputError, match="lacks some photons of SOURCEVETO"):
        read(path, evclass="sourceveto")


def test_a_second_selection_that_differs_from_the_servers(make, read):
    events = make.events(5000)
    cuts = [SOURCE, ("POS(RA,DEC)", "circle(10,0,60)"), ("ENERGY", "30:3000"), ("TIME", "TABLE")]
    cuts += [("POS(RA,DEC)", "CIRCLE(50,0,60)"), ("ENERGY", "200:9000"), ("TIME", f"{make.start + 10}:0")]
    photons = read(make.ft1(events, cuts=cuts))
    selection = photons.selection
    assert str(selection.coverage) == "circle(10,0,60) & circle(50,0,60)"
    assert (selection.emin, selection.emax, selection.gti[0, 0]) == (200, 3000, make.start + 10)
    assert selection.coverage.contains(photons.columns["ra"], photons.columns["dec"]).all()


def test_a_centre_outside_the_data(make, read):
    path = make.ft1(make.events(), cuts=[SOURCE, ("POS(RA,DEC)", "circle(10,0,30)")])
    with pytest.raises(InputError, match=r"outside the data, which cover circle\(10,0,30\)"):
        read(path, coverage="circle(190,0,5)")


def test_files_that_differ_give_what_they_share(make, read):
    events = make.events(5000)
    wide = make.ft1(events, "wide.fits", cuts=[SOURCE, ("ENERGY", "100:100000")])
    inside = (separation(events["RA"], events["DEC"], 0, 0) < 50) & (events["ENERGY"] > 300)
    inside &= events["ZENITH_ANGLE"] < 70
    cuts = [SOURCE, ("ENERGY", "300:100000"), ("ZENITH_ANGLE", "0:70"), ("POS(RA,DEC)", "CIRCLE(0,0,50)")]
    photons = read([wide, make.ft1(make.rows(events, inside), cuts=cuts)])
    assert sorted(photons.columns["ra"]) == sorted(events["RA"][inside])
    assert photons.notices.count("what they have in common") == 3


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({}, {"PASS_VER": "P8R2"}, r"Passes.*b\.fits is P8R2.*a\.fits is P8R3"),
        ({}, {"cuts": [("BIT_MASK(EVENT_CLASS,256,P8R3)", "1:1")]}, r"b\.fits is CLEAN.*a\.fits is SOURCE"),
        ({"cuts": [("ENERGY", "100:1000")]}, {"cuts": [("ENERGY", "1000:9000")]}, "share no energy"),
        (*({"cuts": [("POS(RA,DEC)", f"CIRCLE({ra},0,5)")]} for ra in (0, 90)), "no sky in common"),
    ],
)
def test_files_that_cannot_be_joined(make, read, first, second, cause):
    with pytest.raises(InputError, match=cause):
        read([make.ft1(make.events(), "a.fits", **first), make.ft1(make.events(), "b.fits", **second)])


@pytest.mark.parametrize(
    ("parts", "types", "end", "loses"),
    [
        ([(4, (0, 1000)), (8, (0, 1000)), (48, (0, 1000))], 3, 1000, False),
        ([(16, (0, 1000)), (32, (0, 1000))], 48, 1000, False),
        ([(1, (0, 400)), (1, (400, 1000)), (2, (0, 1000))], 3, 1000, False),
        ([(3, (0, 500)), (1, (500, 1000)), (2, (500, 1000))], 3, 1000, False),
        ([(1, (0, 1000)), (2, (0, 800))], 3, 800, True),
        ([(1, (0, 1000)), (3, (0, 200))], 1, 1000, True),
        ([(1, (0, 700)), (2, (700, 1000))], 1, 700, True),
        ([(1, (0, 1000)), (32, (0, 1000))], 1, 1000, True),
    ],
)
def test_files_split_by_type_and_time(make, read, parts, types, end, loses):
    events = make.events()
    photons = read([of_type(make, events, *part) for part in parts])
    expected = (events["EVENT_TYPE"] & types > 0) & (events["TIME"] <= make.start + end)
    assert photons.selection.event_types == types
    assert (photons.selection.gti - make.start).tolist() == [[0, end]]
    assert sorted(photons.columns["ra"]) == sorted(events["RA"][expected])
    assert ("in which that is complete" in photons.notices) == loses


def test_a_type_that_the_files_lack(make, read):
    with pytest.raises(InputError, match="only photons of type FRONT"):
        read(of_type(make, make.events(), 1), evtype="back")


def test_photons_without_good_time(make, read):
    events = make.events()
    photons = read(make.ft1(events, gti=make.start + np.array([[600, 1000], [0, 300]])))
    outside = np.count_nonzero(abs(events["TIME"] - make.start - 450) < 150)
    assert len(photons) == 600 - outside
    assert f"ft1.fits: dropped {outside} photons outside the good time" in photons.notices
    with pytest.raises(InputError, match="600 outside the file's good time"):
        read(make.ft1(events, gti=[0, 10]))
    with pytest.raises(InputError, match="none of the 600 photons has good time"):
        read(make.ft1(events, gti=[]))


def test_missing_and_overlong_good_time(make, read):
    events = make.events()
    photons = read(make.ft1(events, gti=None))
    assert photons.selection.gti.tolist() == [events["TIME"][[0, -1]].tolist()]
    assert len(photons) == 600 and "no GTI table" in photons.notices
    assert "span only" in read(make.ft1(events, gti=[2.5e8, 4e8])).notices


def test_an_outage_is_a_gap_and_not_an_error(make, read):
    paths = [
        make.ft1(make.events(seed=i, start=start), f"{i}.fits", gti=[start, start + 1000])
        for i, start in enumerate([make.start, make.start + 2e6])
    ]
    time = read(paths).selection.gti
    assert gti.overlap(
        time, make.start + np.array([0, 1e6, 2e6]), make.start + np.array([1e6, 2e6, 3e6])
    ).tolist() == [1000, 0, 1000]


def test_the_spacecrafts_quality_filter(make, read):
    events, start = make.events(), make.start + np.array([0.0, 100, 200, 300, 600])
    ft2 = make.ft2(start, start + 100, DATA_QUAL=[1, -1, 1, 2, 1], LAT_CONFIG=[1, 1, 0, 1, 1])
    photons = read(make.ft1(events), spacecraft=ft2)
    assert (photons.selection.gti - make.start).tolist() == [[0, 100], [300, 400], [600, 700]]
    assert len(photons) == np.isin((events["TIME"] - make.start) // 100, [0, 3, 6]).sum()
    assert "no rows for 500 s" in photons.notices and "as bad 200 s" in photons.notices


def test_a_filter_that_leaves_no_good_time(make, read):
    path, start = make.ft1(make.events()), np.array([make.start])
    with pytest.raises(InputError, match="no good time: no row has DATA_QUAL"):
        read(path, spacecraft=make.ft2(start, start + 1000, DATA_QUAL=[0]))
    with pytest.raises(InputError, match="no good time: it spans"):
        read(path, spacecraft=make.ft2(start + 1e6, start + 2e6))


def test_spacecraft_files_join_in_order_and_once(make):
    start = np.arange(0.0, 90, 30)
    late = make.ft2(start + 75, start + 105, "late.fits", RA_SCZ=[1, np.nan, 1])
    copy = make.ft2(start, start + 30, "copy.fits.gz", DATA_QUAL=[1, 0, 1])
    with running(quiet=True) as notices:
        pointing = read_spacecraft([late, make.ft2(start, start + 30), copy])
    assert pointing.start.tolist() == [0, 30, 60, 90, 135]
    assert pointing.livetime.tolist() == [27, 27, 27, 13.5, 27]
    assert pointing.good.tolist() == [True, False, True, True, True]
    assert pointing.position is None and "dropped 1 spacecraft rows" in notices[0]
    with pytest.raises(InputError, match="not a spacecraft"):
        read_spacecraft(make.ft1(make.events()))
