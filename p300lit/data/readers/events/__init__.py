"""Events that a file keeps apart from its signal."""
