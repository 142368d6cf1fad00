"""Keys, wallets, tokens and ACLs."""
