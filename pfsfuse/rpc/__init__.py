"""Remote calls over TCP: frames, the handshake, and channels that outlive a broken connection."""
