"""Reading what `format_writers` wrote, and comparing it with what was planted."""

import numpy as np
from format_writers import AT, CODES, NAMES, RATE, SIGNAL

import p300lit
from p300lit.data.readers.sources import open_recordings
from p300lit.data.uniform.recording import read_uniform

BY_CODE = {"target": 2, "nontarget": 1}


def runs(given, **options):
    items, data = open_recordings(given, options)
    return [run for item in items for run in read_uniform(item, data)]


def read(given, **options):
    (run,) = runs(given, **options)
    return run


def check(run, gaps=(), names=NAMES, atol=1e-4):
    assert (run.channels, run.sfreq, run.gaps) == (names, RATE, list(gaps))
    np.testing.assert_allclose(run.signal, SIGNAL[: len(names)], atol=atol)
    np.testing.assert_array_equal(run.flashes["sample"], AT)
    np.testing.assert_array_equal(run.flashes["label"], CODES == 2)
    return run


def warnings(given, **options):
    return "\n".join(p300lit.inspect(given, **options)["warnings"])
