"""Atomic writes: failures, links, permissions and streams."""

import errno
import os
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from fktheory.output.files import write_atomically
from tests.conftest import FKTHEORY

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links, modes and pipes")
TABLE = "table --Q 2 --tau i --observable cross --format csv --output"
EXPECTED = "Q,tau,observable,value\n2,i,cross,0.452848557050938\n"


@pytest.fixture(params=["file", "symlink"])
def destination(request, tmp_path):
    """An existing file, or a symbolic link to it from another directory; and the file itself."""
    (tmp_path / "data").mkdir()
    (target := tmp_path / "data" / "old.csv").write_text("old")
    if request.param == "file":
        return target, target
    (link := tmp_path / "link.csv").symlink_to("data/old.csv")
    return link, target


def test_write_that_fails_halfway_keeps_old_content_and_prints_result(destination):
    import resource

    path, target = destination
    process = subprocess.run(
        [*FKTHEORY, *TABLE.split(), path],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    assert (process.returncode, process.stdout) == (2, EXPECTED)
    assert os.strerror(errno.EFBIG) in process.stderr
    assert (target.read_text(), list(target.parent.iterdir())) == ("old", [target])


@pytest.mark.parametrize("mode", [0o600, 0o666, 0o750])
def test_output_keeps_mode_and_symlink(cli, destination, mode):
    path, target = destination
    target.chmod(mode)
    assert cli(TABLE, path).status == 0
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == (EXPECTED, mode)
    assert path.is_symlink() == (path != target)


def test_new_file_has_default_mode_and_may_have_longest_name(tmp_path):
    (reference := tmp_path / "reference").touch()
    write_atomically(path := tmp_path / ("a" * 255), b"new")
    assert (path.read_bytes(), path.stat().st_mode) == (b"new", reference.stat().st_mode)


def test_dangling_symlink_is_followed_and_loop_is_rejected(cli, tmp_path):
    (link := tmp_path / "link").symlink_to("target")
    assert cli(TABLE, link).status == 0
    assert (tmp_path / "target").read_text() == EXPECTED
    (loop := tmp_path / "loop").symlink_to("loop")
    cli(TABLE, loop).assert_refused(code="unwritable-output", parameter="output")


def test_output_to_named_pipe(cli, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    assert cli(TABLE, pipe).status == 0
    assert (os.read(reader, 1000).decode(), pipe.is_fifo()) == (EXPECTED, True)
    os.close(reader)


def test_dev_stdout_serves_a_pipe_and_appends_to_a_log(tmp_path):
    command = [*FKTHEORY, *TABLE.split(), "/dev/stdout"]
    assert subprocess.check_output(command, text=True) == EXPECTED
    (log := tmp_path / "log").write_text("earlier\n")
    with log.open("a") as file:
        subprocess.run(command, stdout=file, check=True)
    assert log.read_text() == f"earlier\n{EXPECTED}"


def test_concurrent_writers_leave_one_complete_content(tmp_path):
    contents = [bytes([index]) * 100_000 for index in range(16)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write_atomically, [tmp_path / "file"] * 16, contents))
    assert (tmp_path / "file").read_bytes() in contents
    assert len(list(tmp_path.iterdir())) == 1
