"""For tools that still call setup.py. Everything about the package is in setup.cfg."""

from setuptools import setup

setup()
