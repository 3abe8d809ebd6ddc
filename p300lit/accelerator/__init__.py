"""Compiled loops that stand in for a fit of our own networks on a CPU. `training/accelerated.py` alone enters here."""
