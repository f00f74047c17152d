"""Every message, by subject. A message's class name is its tag on the wire."""
