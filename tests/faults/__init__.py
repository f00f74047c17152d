"""The seeded fault run (`python -m tests.faults`), and the tools that tests of single faults share."""
