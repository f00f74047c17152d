"""The changes to directories and files, as functions that run in a transaction."""
