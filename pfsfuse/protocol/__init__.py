"""What clients and servers agree on: messages, attributes, recipes and the POSIX rules. No I/O."""
