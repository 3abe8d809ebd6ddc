"""Scoring and spelling flashes as they happen, from Lab Streaming Layer or from a recording that is replayed."""
