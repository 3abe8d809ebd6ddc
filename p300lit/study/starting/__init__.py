"""Study files to start from: those that `init` writes, and the shipped ones."""
