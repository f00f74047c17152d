"""For pickles and JSON from release 0.1."""

from pfsfuse.api.fsspec_filesystem import PfsFileSystem

__all__ = ["PfsFileSystem"]
