"""What is installed, and upgrading over running servers."""

import os
import shutil
import subprocess
import sys
import tarfile

from tests.harness import COMMAND_TIMEOUT_S, ROOT, pfs


def setup(directory, *arguments):
    command = [sys.executable, "setup.py", "--quiet", *arguments]
    subprocess.run(command, cwd=directory, check=True, capture_output=True, timeout=COMMAND_TIMEOUT_S)


def sources(tree):
    kinds = (".py", ".html", ".js", ".css", ".typed")
    paths = (
        os.path.join(folder, name) for folder, _, names in os.walk(tree, followlinks=True) for name in names
    )
    return {os.path.relpath(path, tree) for path in paths if path.endswith(kinds)}


def test_the_source_archive_builds_one_package_with_the_servers_inside(tmp_path):
    checkout = tmp_path / "checkout"
    for name in ("pfsfuse", "servers"):
        shutil.copytree(
            ROOT / name, checkout / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("setup.py", "setup.cfg", "pyproject.toml", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / name, checkout)
    setup(checkout, "sdist")
    with tarfile.open(next(checkout.glob("dist/*.tar.gz"))) as archive:
        assert not any(member.issym() for member in archive)
    subprocess.run(["tar", "xf", archive.name], cwd=tmp_path, check=True)
    setup(next(tmp_path.glob("pfsfuse-*")), "build_py", "--build-lib", tmp_path / "built")
    assert os.listdir(tmp_path / "built") == ["pfsfuse"]
    assert sources(tmp_path / "built" / "pfsfuse") == sources(ROOT / "pfsfuse")
    assert "servers/metadata/__main__.py" in sources(tmp_path / "built" / "pfsfuse")


def test_down_stops_servers_that_run_under_the_module_names_of_release_0_1(tmp_path):
    (package := tmp_path / "old" / "servers").mkdir(parents=True)
    (run := tmp_path / "run").mkdir()
    (run / "lock").touch()
    servers = []
    try:
        for kind, name in (("metadata", "metadata"), ("fileserver", "fileserver-0")):
            (package / f"{kind}.py").write_text("import signal; signal.pause()")
            command = [sys.executable, "-P", "-m", f"servers.{kind}", tmp_path / "pfs.toml", name, "--format"]
            (package / "__init__.py").touch()
            servers.append(subprocess.Popen(command, env={"PYTHONPATH": str(package.parent)}))
            (run / f"{name}.pid").write_text(str(servers[-1].pid))
        assert "Stopped" in pfs("down", tmp_path).stdout
        assert [server.poll() for server in servers] == [-15, -15]
    finally:
        for server in servers:
            server.kill()
            server.wait()
