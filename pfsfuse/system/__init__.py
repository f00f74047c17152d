"""This machine's own services: logs, files, system calls and process settings."""
