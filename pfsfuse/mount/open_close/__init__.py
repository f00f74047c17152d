"""The mount in the open-to-close mode. `views.py` explains how one file shows several versions at once."""
