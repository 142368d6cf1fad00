"""Makes local state and the container converge: refreshes listings, plans Puts and tombstones."""
