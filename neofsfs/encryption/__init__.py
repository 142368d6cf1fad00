"""Keys and ciphers of encrypted containers."""
