"""From rows of epochs to the examples that a model learns from."""
