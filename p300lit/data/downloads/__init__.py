"""Public data sets that `p300lit download` fetches. Nothing else reaches for the network."""
