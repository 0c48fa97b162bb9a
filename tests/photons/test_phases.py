import numpy as np
import pytest

import fermifast
from fermifast import InputError
from fermifast.io.phases import parse_phases
from fermifast.io.subspace import stated_cuts
from fermifast.photons.cut_cards import cut_cards

SOURCE = ("BIT_MASK(EVENT_CLASS,128,P8R3)", "1:1")
WRAPPED = ((0, 0.1), (0.9, 1))


@pytest.fixture
def events(make):
    """Six photons in each hundredth of the phase."""
    return make.events() | {"PULSE_PHASE": (np.arange(600) % 100 + 0.5) / 100}


def cut_file(make, events, low, high, **options):
    rows = make.rows(events, (events["PULSE_PHASE"] >= low) & (events["PULSE_PHASE"] <= high))
    return make.ft1(rows, f"{low}-{high}.fits", cuts=[SOURCE, ("PULSE_PHASE", f"{low}:{high}")], **options)


@pytest.mark.parametrize("text", ["0.9:0.1", "-0.1:0.1", "−0.1:0.1", "0.9:1.1", " 0.9: , :0.1", (0.9, 0.1)])
def test_ways_to_write_a_range_that_wraps(text):
    assert parse_phases(text) == WRAPPED


@pytest.mark.parametrize(
    "text", ["0.5", "0.5:0.5", "10:40", "nan:1", "a:b", "", "0,1:0,5", "0:1:2", (1, 2, 3), 0.5]
)
def test_bad_ranges(make, read, events, text):
    with pytest.raises(InputError, match="`phase`: give two"):
        read(make.ft1(events), phase=text)


def test_the_option_cuts_the_column(make, read, events):
    path = make.ft1(events)
    photons = read(path, phase="0.9:0.1", keep=["phase"])
    assert len(photons) == 120 and photons.selection.phases == WRAPPED and not photons.notices
    assert (abs(photons.columns["phase"] - 0.5) > 0.4).all()
    assert stated_cuts(cut_cards(photons.selection), "").phases == WRAPPED
    assert read(path, phase="0:1").selection.phases is None
    assert len(read(path, phase="0.305:0.705")) + len(read(path, phase="0.705:0.305")) == 600
    events["PULSE_PHASE"] -= events["PULSE_PHASE"] > 0.5
    assert len(read(events, phase="0.9:0.1")) == 120


def test_a_missing_or_unfilled_column_is_refused(make, read, events):
    with pytest.raises(InputError, match="has no PULSE_PHASE"):
        read(make.ft1(make.events()), phase="0:0.5")
    with pytest.raises(InputError, match="not filled in"):
        read(make.ft1(events | {"PULSE_PHASE": np.zeros(600)}), phase="0:0.5")


@pytest.mark.parametrize(
    ("values", "phases"),
    [
        (["0.68000000000000004885:1"], ((0.68, 1),)),
        (["0.2:", ":0.9", "0.1:0.7"], ((0.2, 0.7),)),
        (["0:0.1,0.9:1"], WRAPPED),
        (["0:0.1", "0.9:1"], WRAPPED),
        (["0:1"], None),
    ],
)
def test_cuts_in_the_header(make, read, values, phases):
    photons = read(make.ft1(make.events(), cuts=[SOURCE, *(("PULSE_PHASE", value) for value in values)]))
    assert photons.selection.phases == phases and len(photons) == 600 and not photons.notices


def test_files_that_split_the_phase_join_up(make, read, events):
    early, late = cut_file(make, events, 0, 0.1), cut_file(make, events, 0.9, 1)
    photons = read([early, late])
    assert (len(photons), photons.selection.phases, photons.notices) == (120, WRAPPED, "")
    photons = read([early, cut_file(make, events, 0.05, 1)])
    assert (len(photons), photons.selection.phases) == (600, None)
    assert "reaches beyond" in read(late, phase="0.5:0.95").notices
    with pytest.raises(InputError, match="complete only in"):
        read(late, phase="0:0.5")


def test_files_of_other_times_keep_the_phases_that_they_have_in_common(make, read, events):
    start = make.start + 5000
    later = make.events(seed=1, start=start) | {"PULSE_PHASE": events["PULSE_PHASE"]}
    second = cut_file(make, later, 0.3, 0.8, gti=[start, start + 1000])
    photons = read([cut_file(make, events, 0, 0.5), second])
    assert (len(photons), photons.selection.phases) == (240, ((0.3, 0.5),))
    assert "differ in phase cut" in photons.notices
    with pytest.raises(InputError, match="no range in common"):
        read([cut_file(make, events, 0, 0.2), second])


def test_an_index_keeps_its_phases_and_can_be_cut_further(make, read, events, tmp_path):
    path = tmp_path / "a.ffi"
    built = fermifast.index(make.ft1(events), phase="0.5:0.1", output=path, quiet=True)
    for index in (built, path):
        meta = fermifast.Index(index, quiet=True).meta
        assert (meta["PHASE"], meta["PHASEFRA"]) == ("0:0.1,0.5:1", 0.6)
        assert read(index, emin=200).selection.phases == ((0, 0.1), (0.5, 1))
        assert len(read(index, phase="0.9:0.1")) == 120
    with pytest.raises(InputError, match="narrow its phase"):
        fermifast.index(make.ft1(events), phase="0.5:1", output=path, append=True, quiet=True)
