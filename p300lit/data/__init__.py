"""From recordings to cached epochs: readers, the simulator and preprocessing."""

READING = 3  # of the readers. Raise it when the same files give other epochs; what was cached is then made again.
