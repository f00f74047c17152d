"""The file servers as the metadata server sees them: members, placement and garbage."""
