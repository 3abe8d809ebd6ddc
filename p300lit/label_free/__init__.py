"""Spelling without labels: the models that infer a speller's text, and all that studies and decoders need of them."""
