"""Where a model starts from before it meets a subject's calibration, and the stage that pretrains it."""
