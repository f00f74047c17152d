"""Where release 0.1 had `pfsfuse.api`. Its pickles, and fsspec's JSON, name classes by these modules."""
