"""The file formats of amplifiers and of EEG software."""
