import os
import subprocess
import sys

import pytest

from fermifast.io import scratch
from fermifast.io.atomic import atomic_output
from fermifast.runtime import running
from fermifast.tasks.checkpoint import Checkpoint

WRITER = """
import sys
from fermifast.io.atomic import atomic_output
with atomic_output(sys.argv[1], True) as scratch:
    scratch.write_text("theirs")
    print(scratch.name, flush=True)
    input()
"""


@pytest.fixture
def writer(tmp_path):
    """Another process in the middle of a write, and its scratch file."""
    command = [sys.executable, "-c", WRITER, tmp_path / "a.txt"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield process, tmp_path / process.stdout.readline().strip()
        process.kill()


def write(path):
    with running(quiet=True) as notices, atomic_output(path, True) as partial:
        partial.write_text("ours")
    return notices


def test_a_live_write_is_left_to_finish_however_old(tmp_path, writer):
    process, partial = writer
    os.utime(partial, (0, 0))
    assert write(tmp_path / "a.txt") == []
    process.communicate("\n")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]


def test_a_killed_write_is_cleared_by_the_next_in_its_folder(tmp_path, writer):
    process, partial = writer
    process.kill()
    process.wait()
    assert partial.is_file()
    write(tmp_path / "b.txt")
    assert [path.name for path in tmp_path.iterdir()] == ["b.txt"]


def test_a_checkpoint_clears_only_after_the_kill(tmp_path, writer):
    process, partial = writer
    Checkpoint(tmp_path).begin({}, False)
    Checkpoint(tmp_path).remove()
    assert partial.is_file()
    process.kill()
    process.wait()
    Checkpoint(tmp_path).remove()
    assert not tmp_path.exists()


def test_another_machines_file_and_a_users_are_kept(tmp_path, writer, monkeypatch):
    process, partial = writer
    process.kill()
    process.wait()
    monkeypatch.setattr(scratch, "_machine", lambda: "0" * 12)
    kept = [partial, tmp_path / ".partial-notes", tmp_path / ".partial-20240101-a.txt"]
    for path in kept:
        path.touch()
    assert write(tmp_path / "a.txt") == []
    os.utime(partial, (0, 0))
    (said,) = write(tmp_path / "a.txt")
    assert partial.name in said
    assert all(path.exists() for path in kept)


def test_the_longest_name_can_be_written(tmp_path):
    write(path := tmp_path / ("é" * 125 + ".txt"))
    assert path.read_text() == "ours"
