import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

import fermifast
from fermifast.datasets.dataset import Dataset
from fermifast.tasks.packing import absolute
from fermifast.tasks.running import runner
from fermifast.tasks.worker import generator


@dataclass
class Draws:
    photons: Dataset
    fails_at: int | None = None
    ran: list = field(default_factory=list)

    def prepare(self):
        return self.photons.column("energy")

    def run(self, energies, number):
        if number == self.fails_at:
            raise KeyboardInterrupt
        self.ran.append(number)
        return {"energy": generator(5, number).choice(energies, 4)}


@pytest.fixture(scope="module")
def index():
    sky = fermifast.simulate(photons=2000, sources="none", glow="isotropic", quiet=True)
    return fermifast.Index(sky.photons, quiet=True)._dataset


def draws(index, count=6, fails_at=None, seed=5, **options):
    with runner(**options) as tasks:
        tasks.begin(index, {"SEED": seed})
        job = Draws(index, fails_at)
        return np.array([result["energy"] for result in tasks.run(job, count, "drawing")]), job.ran


def test_threads_give_the_local_result(index):
    alone, _ = draws(index)
    assert len(np.unique(alone, axis=0)) == 6
    with ThreadPoolExecutor(3) as pool:
        assert (draws(index, executor=pool)[0] == alone).all()


def test_an_interrupted_run_resumes_and_then_tidies_up(index, tmp_path):
    output = tmp_path / "out.fits"
    with pytest.raises(KeyboardInterrupt):
        draws(index, fails_at=4, output=output)
    damaged = tmp_path / "out.fits.checkpoint" / "task-000001.npz"
    damaged.write_bytes(damaged.read_bytes()[:-30])
    values, ran = draws(index, output=output)
    assert ran == [1, 4, 5]
    assert (values == draws(index)[0]).all()
    assert not list(tmp_path.iterdir())


def test_a_named_checkpoint_stays_and_can_be_extended(index, tmp_path):
    draws(index, 3, checkpoint=tmp_path / "kept")
    assert draws(index, 5, checkpoint=tmp_path / "kept")[1] == [3, 4]


def test_another_runs_results_are_never_mixed_in(index, tmp_path):
    draws(index, 2, checkpoint=tmp_path)
    with pytest.raises(fermifast.InputError, match="SEED was 5, not 6"):
        draws(index, 2, seed=6, checkpoint=tmp_path)
    assert draws(index, 2, seed=6, checkpoint=tmp_path, overwrite=True)[1] == [0, 1]


def test_a_checkpoint_of_the_first_format_is_not_resumed(index, tmp_path):
    draws(index, 2, checkpoint=tmp_path)
    settings = tmp_path / "fermifast-run.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"FORMAT": 1}))
    with pytest.raises(fermifast.InputError, match="FORMAT was 1"):
        draws(index, 3, checkpoint=tmp_path)


def test_a_folder_of_other_files_is_no_checkpoint(index, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(fermifast.InputError, match="holds other files"):
        draws(index, checkpoint=tmp_path, overwrite=True)


def test_a_pickled_index_maps_the_saved_photons(index, tmp_path):
    with runner(checkpoint=tmp_path) as tasks:
        tasks.begin(index, {})
        parcel = tasks.pack(index)
        copy = pickle.loads(parcel)
        assert copy.saved is not None
        assert (copy.column("ra") == index.column("ra")).all()
    with pytest.raises(fermifast.InputError, match="a worker cannot see this file"):
        pickle.loads(parcel)


def test_file_names_reach_workers_as_absolute_ones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    here = Path.cwd()
    assert absolute(("a.fits", "@list", None)) == [str(here / "a.fits"), f"@{here / 'list'}", None]
