"""One module for each file format. The first reader that claims a file reads it."""

from p300lit.data.readers.base import Reader
from p300lit.data.readers.datasets import bnci, competition, gtn, huawei
from p300lit.data.readers.formats import bci2000, bids, brainvision, edf, eeglab, gdf, mne_files, vendors, xdf
from p300lit.data.readers.mat import arrays
from p300lit.data.readers.tables import table

READERS: dict[str, Reader] = {
    "gtn": gtn.READER,
    "bci2-iib": competition.SECOND,
    "bci3-ii": competition.THIRD,
    "bnci2015-003": bnci.READER,
    "huawei2020": huawei.READER,
    "bids": bids.READER,
    "brainvision": brainvision.READER,
    "edf": edf.READER,
    "eeglab": eeglab.READER,
    "gdf": gdf.READER,
    "xdf": xdf.READER,
    "vendors": vendors.READER,
    "mne": mne_files.READER,
    "bci2000": bci2000.READER,
    "arrays": arrays.READER,
    "table": table.READER,
}
