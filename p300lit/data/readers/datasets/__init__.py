"""Public data sets with layouts of their own, and the simulator."""
