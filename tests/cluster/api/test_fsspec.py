"""`pfs://`: fsspec's own suites, and the libraries that build on it."""

import io
import os
import pickle
import re
import shutil
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pandas
import pyarrow
import pyarrow.dataset
import pyarrow.parquet
import pytest
from fsspec.tests import abstract

import pfsfuse
from tests.harness import ROOT


@pytest.fixture(scope="module")
def options(shared_cluster):
    return {"config": str(shared_cluster.config_path)}


@pytest.fixture(scope="module")
def fs(options):
    fs = fsspec.filesystem("pfs", **options)
    yield fs
    fs._client.disconnect()
    fs.clear_instance_cache()


@pytest.fixture
def here(fs):
    fs.mkdir(path := f"/{uuid.uuid4().hex}")
    return path


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, fs):
        return fs

    @pytest.fixture
    def fs_path(self, here):
        return here


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


def test_pandas_round_trips_parquet_and_csv(here, options):
    frame = pandas.DataFrame({"n": range(200_000), "kind": ["a", "b"] * 100_000})
    frame.to_parquet(f"pfs://{here}/new/t.parquet", storage_options=options)
    assert pandas.read_parquet(f"pfs://{here}/new/t.parquet", storage_options=options).equals(frame)
    frame[:99].to_csv(f"pfs://{here}/t.csv.gz", index=False, storage_options=options)
    assert pandas.read_csv(f"pfs://{here}/t.csv.gz", storage_options=options).equals(frame[:99])


def test_pyarrow_round_trips_a_partitioned_dataset(fs, here):
    table = pyarrow.table({"n": range(1000), "part": [n % 4 for n in range(1000)]})
    pyarrow.parquet.write_to_dataset(table, f"{here}/set", partition_cols=["part"], filesystem=fs)
    assert fs.ls(f"{here}/set", detail=False) == [f"{here}/set/part={n}" for n in range(4)]
    dataset = pyarrow.dataset.dataset(f"{here}/set", filesystem=fs, partitioning="hive")
    assert dataset.to_table().sort_by("n").to_pydict() == table.to_pydict()


def test_a_new_program_finds_the_protocol_and_the_configuration(fs, here, options):
    program = "import fsspec, sys\nwith fsspec.open(sys.argv[1], 'w') as file: file.write('héllo')"
    environment = os.environ | {"FSSPEC_PFS_CONFIG": options["config"]}
    subprocess.run(
        [sys.executable, "-c", program, f"pfs://{here}/f"], env=environment, check=True, timeout=60
    )
    assert fs.read_text(f"{here}/f") == "héllo"


def test_a_missing_configuration_is_named():
    with pytest.raises(pfsfuse.UserError, match="FSSPEC_PFS_CONFIG"):
        fsspec.filesystem("pfs")


def test_modes_and_ranges(fs, here):
    path = f"{here}/f"
    fs.pipe(path, b"a long first version")
    fs.pipe(path, b"one\n")
    with fs.open(path, "ab") as file:
        assert (file.tell(), file.write(b"two\n"), file.tell()) == (4, 4, 8)
        with pytest.raises(io.UnsupportedOperation):
            file.read()
    with fs.open(path, "r+b") as file:
        file.write(b"ONE")
        assert file.read(3) == b"\ntw"
        assert file.truncate(7) == file.size == 7
    with pytest.raises(ValueError, match="closed"):
        file.write(b"late")
    with fs.open(path) as file:
        assert list(file) == [b"ONE\n", b"two"]
    assert (fs.cat_file(path, 1, 3), fs.cat_file(path, -3, -1)) == (b"NE", b"tw")
    fs.touch(path, truncate=False)
    assert fs.size(path) == 7 and fs.created(path) < fs.modified(path)


def test_a_new_file_takes_a_layout(fs, here):
    fs.open(f"{here}/f", "wb", stripe_width=2).close()
    assert fs._client.stat(f"{here}/f").recipe.stripe_width == 2


def test_a_transaction_shows_its_files_only_if_it_ends_well(fs, here):
    with fs.transaction:
        fs.pipe(f"{here}/kept", b"1")
        assert not fs.exists(f"{here}/kept")
    with pytest.raises(ZeroDivisionError), fs.transaction:
        fs.pipe(f"{here}/kept", b"2")
        raise ZeroDivisionError
    assert fs.cat(f"{here}/*") == {f"{here}/kept": b"1"} and len(fs.ls(here)) == 1


def test_moving_renames_and_copying_onto_itself_is_refused(fs, here):
    fs.pipe(f"{here}/a/f", b"data")
    ino = fs.info(f"{here}/a/f")["ino"]
    fs.mv(f"{here}/a", f"{here}/b/c", recursive=True)
    fs.mv(f"{here}/b/c/f", f"{here}/b")
    with pytest.raises(shutil.SameFileError):
        fs.mv(f"{here}/b/f*", f"{here}/b/")
    assert fs.find(here) == [f"{here}/b/f"]
    assert (fs.info(f"{here}/b/f")["ino"], fs.cat(f"{here}/b/f")) == (ino, b"data")


def test_walks_and_removals_do_not_follow_links(fs, here):
    fs.pipe(f"{here}/keep/f", b"data")
    fs.mkdir(f"{here}/links")
    for name, target in ("up", ".."), ("keep", "../keep"), ("f", "../keep/f"), ("self", "self"):
        fs._client.symlink(target, f"{here}/links/{name}")
    kinds = {
        path.rpartition("/")[2]: info["type"] for path, info in fs.find(f"{here}/links", detail=True).items()
    }
    assert kinds == {"up": "link", "keep": "link", "f": "file", "self": "link"}
    assert fs.isdir(f"{here}/links/keep")
    fs.rm(f"{here}/links/keep", recursive=True)
    with pytest.raises(IsADirectoryError):
        fs.rm(f"{here}/links")
    fs.rm(f"{here}/links", recursive=True)
    assert fs.find(here) == [f"{here}/keep/f"]


def test_threads_and_pickles_share_the_client(fs, options):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(fsspec.filesystem, "pfs", **options).result()._client is fs._client
    assert pickle.loads(pickle.dumps(fs))._client is fs._client


def test_a_name_that_looks_like_a_pattern_is_taken_as_it_is(fs, here, tmp_path):
    fs.pipe({f"{here}/a[1]": b"literal", f"{here}/a1": b"match", f"{here}/d[1]/f": b"", f"{here}/d1/f": b""})
    fs.copy(f"{here}/a[1]", f"{here}/copy")
    fs.get(f"{here}/a[1]", str(tmp_path / "got"))
    assert fs.cat(f"{here}/a[1]") == fs.cat(f"{here}/copy") == (tmp_path / "got").read_bytes() == b"literal"
    fs.mv(f"{here}/a[1]", f"{here}/b[1]")
    fs.mv([f"{here}/b[1]"], [f"{here}/a[1]"])
    fs.copy(f"{here}/d[1]", f"{here}/d1", recursive=True)
    fs.rm([f"{here}/a[1]", f"{here}/copy"])
    fs.rm(f"{here}/d[1]", recursive=True)
    assert fs.find(here) == [f"{here}/a1", f"{here}/d1/d[1]/f", f"{here}/d1/f"]
    fs.rm(f"{here}/a[1]")
    assert not fs.exists(f"{here}/a1")
    with pytest.raises(FileNotFoundError):
        fs.rm(f"{here}/a[1]")


@pytest.mark.parametrize("kind", ["blockcache", "filecache", "simplecache"])
def test_a_chained_cache_serves_the_second_read(fs, here, options, tmp_path, kind):
    data = os.urandom(200_000)
    fs.pipe(f"{here}/f", data)
    chain = {"pfs": options, kind: {"cache_storage": str(tmp_path)}}
    for expected_bytes in (len(data), 0):
        before = fs._client.counters()["read_bytes"]
        with fsspec.open(f"{kind}::pfs://{here}/f", **chain) as file:
            file.seek(70_000)
            assert file.read(10) == data[70_000:70_010]
            file.seek(0)
            assert file.read() == data
        assert fs._client.counters()["read_bytes"] - before == expected_bytes


def test_a_pickled_file_goes_on_at_its_position(fs, here):
    fs.pipe(path := f"{here}/f", b"0123456789")
    for mode in ("rb", "r+b"):
        with fs.open(path, mode) as file:
            file.read(3)
            with pickle.loads(pickle.dumps(file)) as copy:
                assert (copy.read(), file.read(2)) == (b"3456789", b"34")
    with fs.open(path, "wb", autocommit=False) as file:
        file.write(b"new")
        with pytest.raises(ValueError, match="open for writing"):
            pickle.dumps(file)
    pickle.loads(pickle.dumps(file)).commit()
    assert fs.cat(path) == b"new"


def test_auto_mkdir_chooses_whether_parents_are_made(fs, here, options):
    with pytest.raises(FileNotFoundError):
        fsspec.filesystem("pfs", auto_mkdir=False, **options).pipe(f"{here}/new/f", b"")
    fsspec.filesystem("pfs", auto_mkdir=True, **options).pipe(f"{here}/new/f", b"")
    assert fs.isfile(f"{here}/new/f")


def test_the_examples_in_the_manual_run(shared_cluster):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python-api.md").read_text(), re.DOTALL)
    assert len(examples) == 4
    command = [sys.executable, "-c", "\n".join(examples)]
    subprocess.run(command, cwd=shared_cluster.directory, check=True, timeout=120)
