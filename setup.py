"""Builds the one piece of C. Everything else about the package is in setup.cfg."""

import subprocess

from setuptools import Extension, setup


def libfuse(option: str) -> list[str]:
    try:
        return subprocess.check_output(["pkg-config", option, "fuse3"], text=True).split()
    except (OSError, subprocess.CalledProcessError):
        raise SystemExit("libfuse 3 is missing: apt install fuse3 libfuse3-dev pkg-config gcc") from None


setup(
    ext_modules=[
        Extension(
            "pfsfuse.mount.fuse._shim",
            ["pfsfuse/mount/fuse/shim.c"],
            extra_compile_args=libfuse("--cflags"),
            extra_link_args=[*libfuse("--libs"), "-ldl"],
        )
    ]
)
