"""The client's operations on names, attributes, tokens and locks."""
