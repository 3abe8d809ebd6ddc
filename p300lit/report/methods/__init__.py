"""The report's methods paragraph."""
