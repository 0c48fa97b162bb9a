"""`--target`, and the options that name a sky to start from."""

import pickle

import numpy as np
import pytest
from astropy.table import Table

import fermifast
from fermifast import InputError, SkyModel, Source, Spectrum
from fermifast.datasets.opening import open_dataset
from fermifast.datasets.targets import read_targets
from fermifast.tasks.running import runner

SPECTRUM = Spectrum.power_law(1e-12, 2.0)
MODEL = SkyModel(
    [
        Source("J1000.0+3000", 150.0, 30.0, SPECTRUM, aliases=("Mkn 9",)),
        Source("J1010.0+3130i", 152.5, 31.5, SPECTRUM, aliases=("A Nebula",)),
        Source("J1010.0+3130s", 152.5, 31.6, SPECTRUM, aliases=("A Nebula",)),
    ]
)


@pytest.fixture(scope="module")
def index(field):
    return fermifast.Index(field.photons, quiet=True)


@pytest.fixture
def fetched(tmp_path, monkeypatch):
    """A cache in which that model stands for the fetched catalogue."""
    monkeypatch.setenv("FERMIFAST_CACHE", str(tmp_path))
    (tmp_path / "catalogs").mkdir()
    MODEL.save(tmp_path / "model.json")
    (tmp_path / "model.json").rename(tmp_path / "catalogs" / "gll_psc_v35.fit")


def test_a_position_in_degrees_or_sexagesimal(field, run):
    targets = ("--target", "150,30", "--target", "10:10:00, +31:30:00", "--target=147,+28")
    rows = run("probe", field.photons, *targets, "--method", "flat")
    listed = fermifast.probe(field.photons, field["ra", "dec"][:3], method="flat", quiet=True)
    for name in ("ra", "dec", "ts"):
        np.testing.assert_allclose(rows[name], listed[name], rtol=1e-5)


def test_names_come_from_the_fetched_catalogue(index, fetched):
    rows = fermifast.probe(index, target=["a nebula", "Mrk9", "J1000.0+3000"], method="flat", quiet=True)
    assert list(rows["name"]) == ["J1010.0+3130i", "J1010.0+3130s", "J1000.0+3000"]
    np.testing.assert_allclose(rows["dec"], [31.5, 31.6, 30])
    with pytest.raises(InputError, match=r"target\W* Mrk 99: no row is named 'Mrk 99'; did you mean 'Mkn 9'"):
        fermifast.probe(index, target="Mrk 99", quiet=True)


def test_a_run_says_which_source_a_name_stands_for(index, fetched, capsys):
    fermifast.probe(index, target=["Mrk9", "J1010.0+3130i"], method="flat")
    said = [line for line in capsys.readouterr().err.splitlines() if line.startswith("target:")]
    assert said == ["target:   'Mrk9' is 'J1000.0+3000'"]


@pytest.mark.parametrize(
    ("command", "options", "column"), [("weights", {}, "weight"), ("lightcurve", {"bin": "25w"}, "rate")]
)
def test_a_target_stands_for_a_list_of_positions(index, fetched, command, options, column):
    positions = Table({"name": ["J1000.0+3000"], "ra": [150.0], "dec": [30.0]})
    implied = {"known": "4fgl"} if command == "lightcurve" else {}
    named, listed = (
        getattr(fermifast, command)(index, quiet=True, **options, **where)
        for where in ({"target": "Mkn 9"}, {"positions": positions, **implied})
    )
    assert len(named) > 3 and named.meta == listed.meta
    np.testing.assert_array_equal(named[column], listed[column])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--target", "Mkn 9"], "fermifast fetch --catalog"),
        (["--target", "150,95"], "--target 150,95"),
        (["--target", "10,-60"], "every position lies outside"),
        (["--target", "150,30", "--positions", "list.csv"], "not both"),
        (["--target", "150,30", "--templates", "."], "--templates needs --known or --model"),
        (["--target", "150,30", "--known", "a", "--model", "b"], "--known or --model, not both"),
        (["--target", "150,30", "--known", "a", "--method", "flat"], "--known needs --method deep"),
    ],
)
def test_refusals(field, cli, options, cause):
    status, out, err = cli("probe", field.photons, *options, "-q")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize("origin", ["known", "model"])
def test_the_start_reaches_workers_and_nested_calls(index, tmp_path, origin):
    MODEL.save(path := tmp_path / "model.json")
    dataset = open_dataset(index, {origin: path, "no_dispersion": True}, target=["A Nebula", "149,29"])
    assert list(dataset.targets.rows) == [1, 2, -1]
    path.unlink()
    with runner() as tasks:
        for copy in (pickle.loads(tasks.pack(dataset)), open_dataset(dataset, dataset.inherited_options)):
            assert (copy.start_origin, copy.dispersion) == (origin, False)
            assert [source.name for source in copy.start] == [source.name for source in MODEL]


@pytest.mark.parametrize("text", ["Geminga", "J0633.9+1746", "98.48 17.77", "98.48, +17.77"])
def test_a_known_source_answers_to_its_nickname_designation_and_place(text):
    known = SkyModel(
        [*MODEL, Source("4FGL J0633.9+1746", 98.476, 17.77, SPECTRUM, aliases=("Geminga Pulsar",))]
    )
    targets = read_targets(None, text, known)
    assert list(targets.names) == ["4FGL J0633.9+1746"] and list(targets.rows) == [3]


def test_a_table_of_ours_answers_to_the_associations_of_the_fetched_catalogue(fetched):
    ours = SkyModel([Source("other", 10.0, 10.0, SPECTRUM), Source("J1000.0+3000", 150.0, 30.0, SPECTRUM)])
    assert list(read_targets(None, "Mrk 9", ours).rows) == [1]
