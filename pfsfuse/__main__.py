"""`python -m pfsfuse` is `pfs`."""

from pfsfuse.cli.main import main

main()
