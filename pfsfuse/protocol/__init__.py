"""What clients and servers share: frames, messages, ranges, recipes and connections."""
