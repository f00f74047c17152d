"""The tables about file servers: which there are, and what they should delete, copy or have lost."""
