"""A network's fit under Lightning's `Trainer`."""
