"""A planted recording, and writers that follow each format's own description."""

import struct
from datetime import UTC, datetime, timedelta

import mne
import numpy as np
import pandas as pd
from scipy.io import savemat

RATE, NAMES = 128, ["Fz", "Cz", "Pz", "Oz"]
AT = 256 + 160 * np.arange(20)
CODES = np.where(np.arange(20) % 5 == 2, 2, 1)
WORDS = np.where(CODES == 2, "Target", "NonTarget")
SIGNAL = np.random.default_rng(0).normal(0, 10, (4, 30 * RATE)).round(1)  # µV


def line(values=CODES, at=AT, held=8, length=30 * RATE):
    out = np.zeros(length)
    for sample, value in zip(at, np.broadcast_to(values, len(at)), strict=True):
        out[sample : sample + held] = value
    return out


def raw(signal=SIGNAL, names=NAMES, words=WORDS, at=AT, first=0, **lines):
    """With annotations unless `words` is None, and with `lines` as stim channels."""
    info = mne.create_info([*names, *lines], RATE, ["eeg"] * len(names) + ["stim"] * len(lines))
    made = mne.io.RawArray(np.vstack([signal * 1e-6, *lines.values()]), info, first, verbose="error")
    if words is not None:
        made.set_annotations(mne.Annotations(at / RATE, 0, words))
    return made


def fif(path, made=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (raw() if made is None else made).save(path, fmt="double", verbose="error", **options)
    return path


def cut(signal=SIGNAL, at=AT):
    """(epochs, channels, times), from 16 samples before each flash."""
    return np.stack([signal[:, sample - 16 : sample + 112] for sample in at])


def epochs(words=WORDS, tmin=-0.125, metadata=None):
    kinds, codes = np.unique(words, return_inverse=True)
    events, ids = np.c_[AT, 0 * AT, codes + 1], {str(kind): i + 1 for i, kind in enumerate(kinds)}
    info = mne.create_info(NAMES, RATE, "eeg")
    return mne.EpochsArray(cut() * 1e-6, info, events, tmin, ids, metadata=metadata, verbose="error")


def csv(path, signal=SIGNAL, **columns):
    pd.DataFrame(
        {"time": np.arange(signal.shape[1]) / RATE, **dict(zip(NAMES, signal, strict=True)), **columns}
    ).to_csv(path, index=False)
    return path


def brainvision(path, signal=SIGNAL, marks=None, stem=None, common=""):
    """`marks` are (type, description, sample, length). `stem` is the name that the header gives the other two files."""
    stem = stem or path.stem
    if marks is None:
        marks = [("Stimulus", f"S{code:3}", at, 1) for at, code in zip(AT, CODES, strict=True)]
    start = f"[Common Infos]\nCodepage=UTF-8\nDataFile={stem}.eeg\n"
    layout = "" if "DataFormat" in common else "DataFormat=BINARY\nDataOrientation=MULTIPLEXED\n"
    header = (
        f"Brain Vision Data Exchange Header File Version 1.0\n{start}MarkerFile={stem}.vmrk\n{layout}{common}"
        f"NumberOfChannels=4\nSamplingInterval={1e6 / RATE}\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        "[Channel Infos]\n" + "".join(f"Ch{i}={name},,1,µV\n" for i, name in enumerate(NAMES, 1))
    )
    rows = "".join(f"Mk{i}={kind},{text},{at + 1},{n},0\n" for i, (kind, text, at, n) in enumerate(marks, 1))
    markers = f"Brain Vision Data Exchange Marker File, Version 1.0\n{start}[Marker Infos]\n{rows}"
    path.write_text(header, "utf-8")
    path.with_suffix(".vmrk").write_text(markers, "utf-8")
    path.with_suffix(".eeg").write_bytes(signal.T.astype("<f4").tobytes())
    return path


def gdf(path, unit=b"uV", size=1.0, codes=CODES):
    """Version 1, in records of a second. `size` is that of a microvolt in the file's unit."""
    header = b"GDF 1.25" + b"0x0 X".ljust(80) * 2 + b"2020010100000000" + struct.pack("<q44xq3I", 1280, 30, 1, 1, 4)
    header += b"".join(name.encode().ljust(16) for name in NAMES) + b" " * 320 + unit.ljust(8) * 4
    header += struct.pack("<8d8q", *[-3000 * size] * 4, *[3000 * size] * 4, *[-30000] * 4, *[30000] * 4)
    header += b" " * 320 + struct.pack("<8i128x", *[RATE] * 4, *[3] * 4)
    records = np.rint(SIGNAL * 10).astype("<i2").reshape(4, 30, RATE).swapaxes(0, 1).tobytes()
    events = struct.pack("<B3sI", 1, RATE.to_bytes(3, "little"), len(AT))
    path.write_bytes(header + records + events + (AT + 1).astype("<u4").tobytes() + codes.astype("<u2").tobytes())
    return path


def bids(root, name="sub-01_task-oddball", signal=SIGNAL, **events):
    """An EDF without events of its own, and its `events.tsv`. Returns the first."""
    folder = root / "sub-01" / "eeg"
    folder.mkdir(parents=True, exist_ok=True)
    (root / "dataset_description.json").write_text("{}")
    table = pd.DataFrame({"onset": AT / RATE, "duration": 0, "value": CODES} | events)
    table.to_csv(folder / f"{name}_events.tsv", sep="\t", index=False)
    return edf(folder / f"{name}_eeg.edf", eeg=[(own, "uV", 0.1, row) for own, row in zip(NAMES, signal, strict=True)])


def edf(path, extra=(), marks=None, starts=None, eeg=None):
    """Channels are (name, unit, gain, values). `marks` are (seconds, text), and `starts` the records' times."""
    width, kind = (3, "BDF") if path.suffix == ".bdf" else (2, "EDF")
    channels = [*(eeg or [(name, "uV", 0.1, row) for name, row in zip(NAMES, SIGNAL, strict=True)]), *extra]
    stored = [np.rint(v / gain).astype("<i4").view("u1").reshape(30, -1, 4)[..., :width] for *_, gain, v in channels]
    rows = [
        [name, "", unit, f"{-3e4 * gain:g}", f"{3e4 * gain:g}", -30000, 30000, ""] for name, unit, gain, _ in channels
    ]
    if marks is not None:
        texts = [f"+{start:g}\x14\x14\0" for start in (range(30) if starts is None else starts)]
        for i, (time, text) in enumerate(marks):
            texts[i % 30] += f"+{time}\x14{text}\x14\0"
        block = b"".join(text.encode().ljust(40 * width, b"\0") for text in texts)
        stored.append(np.frombuffer(block, "u1").reshape(30, 40, width))
        rows.append([f"{kind} Annotations", "", "", -1, 1, -32768, 32767, ""])
    plus = "" if marks is None else f"{kind}+{'C' if starts is None else 'D'}"
    header = ("\xffBIOSEMI" if width == 3 else "0").ljust(168) + "01.01.2000.00.00"
    header += f"{256 * (len(rows) + 1):<8}{plus:44}{30:<8}{1:<8}{len(rows):<4}"
    rows = [[*row, own.shape[1], ""] for row, own in zip(rows, stored, strict=True)]
    header += "".join(str(row[i]).ljust(n) for i, n in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)) for row in rows)
    path.write_bytes(header.encode("latin-1") + np.hstack([own.reshape(30, -1) for own in stored]).tobytes())
    return path


def _structs(rows):
    return np.array([tuple(row.values()) for row in rows], [(key, object) for key in rows[0]])


def eeglab(path, events, signal=SIGNAL, layout="flat", **more):
    """`signal` is (channels, samples) or (channels, times, epochs)."""
    eeg = {"data": signal, "srate": RATE, "nbchan": 4, "pnts": signal.shape[1], "trials": signal[0, 0].size, "xmin": 0}
    eeg |= {"chanlocs": _structs([{"labels": name} for name in NAMES]), "event": _structs(events)}
    eeg |= {key: _structs(value) if isinstance(value, list) else value for key, value in more.items()}
    if layout == "fdt":
        path.with_suffix(".fdt").write_bytes(signal.astype("<f4").tobytes("F"))
        eeg["data"] = "former name.fdt"
    savemat(path, eeg if layout == "flat" else {"EEG": eeg}, appendmat=False)
    return path


def neuroscan(path, width, stated=0, gain=0.1, junk=0):
    """`junk` samples follow the signal."""
    header, body = bytearray(b"Version 3.0".ljust(1200, b"\0")), np.rint(SIGNAL.T / gain).astype(f"<i{width}").tobytes()
    body += np.resize(np.frombuffer(body, "u1"), junk * 4 * width).tobytes()
    for kind, at, value in (("<H", 370, 4), ("<H", 376, RATE), ("<i", 864, stated), ("<i", 886, 1200 + len(body))):
        struct.pack_into(kind, header, at, value)
    for i, name in enumerate(NAMES):
        struct.pack_into("<10s9x2f32xf8xf", header, 900 + 75 * i, name.encode(), i, i % 2, 204.8, gain)
    events = b"".join(struct.pack("<H2xi11x", c, 1200 + (at + 1) * 4 * width) for at, c in zip(AT, CODES, strict=True))
    path.write_bytes(header + body + struct.pack("<Bii", 2, len(events), 0) + events)
    return path


def ant(path, rf64=False):
    """antio's own writer, which cannot list events."""
    from antio.libeep import pyeep

    channels = pyeep.create_channel_info()
    for name in [*NAMES, "Trigger"]:
        pyeep.add_channel(channels, name, "ref", "uV")
    file = pyeep.write_cnt(str(path), RATE, channels, int(rf64))
    pyeep.add_samples(file, np.vstack([SIGNAL, line()]).T.ravel().tolist(), 5)
    pyeep.close(file)
    return path


def mff(path, pause):
    """Net Station's folder, with 32 channels at 125 Hz, a pause after 10 s, and a flash every 3 s of its clock."""
    import mffpy
    from mffpy.bin_writer import BinWriter

    start, writer, signal = datetime(2020, 1, 1, tzinfo=UTC), mffpy.Writer(str(path)), BinWriter(sampling_rate=125)
    writer.addxml("fileInfo", recordTime=start)
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    for part, offset in zip(np.split(np.tile(SIGNAL, (9, 1))[:33], [1250], 1), (None, pause * 10**6), strict=True):
        signal.add_block(np.ascontiguousarray(part, "f4"), offset_us=offset)
    writer.addbin(signal)
    events = [
        {"beginTime": start + timedelta(seconds=3 * i), "duration": 1000, "code": "stnd" if i % 4 else "targ"}
        for i in range(1, 9)
    ]
    writer.addxml("eventTrack", filename="Events_a.xml", name="a", trackType="STIM", events=events)
    writer.write()
    return path


def egi(path, whole_numbers=False):
    version, kind, gain, bits, span = (2, ">i2", 0.1, 12, 400) if whole_numbers else (4, ">f4", 1, 0, 0)
    rows = np.vstack([SIGNAL / (span / 2**bits or gain), line(CODES == 1), line(CODES == 2)])
    header = struct.pack(">i6hi5hih", version, 2020, 1, 1, 0, 0, 0, 0, RATE, 4, 1, bits, span, rows.shape[1], 2)
    path.write_bytes(header + b"1   2   " + (np.rint(rows) if whole_numbers else rows).T.astype(kind).tobytes())
    return path


def curry(path, names=NAMES):
    header, labels = (".cdt.dpa", ".cdt.dpa") if path.suffix == ".cdt" else (".dap", ".rs3")
    start = dict.fromkeys(["StartYear", "StartMonth", "StartDay", "StartHour", "StartMin", "StartSec"], 1)
    entries = {"NumSamples": SIGNAL.shape[1], "NumChannels": 4, "NumTrials": 1, "SampleFreqHz": RATE, **start}
    entries |= {"TriggerOffsetUsec": 0, "DataFormat": "FLOAT", "DataSampOrder": "SAMP", "SampleTimeUsec": 1e6 / RATE}
    entries |= {"StartMillisec": 0, "DataByteOrder": "INTEL", "AmplifierInfo": "none"}

    def block(name, rows):
        return f"{name} START\n{name} END\n{name} START_LIST\n" + "".join(f"{r}\n" for r in rows) + f"{name} END_LIST\n"

    text = "".join(f"{key} = {value}\n" for key, value in entries.items())
    text += "DEVICE_PARAMETERS START\nDataUnit = uV\nNumChanThisGroup = 4\nDEVICE_PARAMETERS END\n"
    path.with_suffix(header).write_text(text)
    with path.with_suffix(labels).open("a") as file:
        file.write("\n" + block("LABELS", names) + block("SENSORS", [f"{i} 20 80" for i in range(4)]))
    events = block("NUMBER_LIST", [f"{at} 0 {code} -1 {at} {at} 0 0 0 0 0" for at, code in zip(AT, CODES, strict=True)])
    events += block("REMARK_LIST", [" "] * len(AT))
    path.with_suffix(".cdt.cef" if path.suffix == ".cdt" else ".cef").write_text("\n" + events)
    path.write_bytes(SIGNAL.T.astype("<f4").tobytes())
    return path


def stream(name, kind, values, stamps, rate=0, channels=(), offset=0.0):
    """`stamps` are on the recorder's clock. The stream's own clock is behind that by `offset`."""
    return name, kind, np.reshape(values, (len(stamps), -1)), np.asarray(stamps) - offset, rate, channels, offset


def xdf(path, *streams):
    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    out = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, kind, values, stamps, rate, channels, offset) in enumerate(streams, 1):
        own, is_text = struct.pack("<I", number), values.dtype.kind == "U"
        each = "".join(
            "<channel><label>{}</label><unit>{}</unit><type>{}</type></channel>".format(*c) for c in channels
        )
        header = (
            f"<info><name>{name}</name><type>{kind}</type><channel_count>{values.shape[1]}</channel_count>"
            f"<nominal_srate>{rate}</nominal_srate><channel_format>{'string' if is_text else 'float32'}"
            f"</channel_format><desc><channels>{each}</channels></desc></info>"
        )
        samples = b"".join(
            struct.pack("<Bd", 8, stamp)
            + (b"".join(bytes([1, len(t)]) + t.encode() for t in row) if is_text else row.astype("<f4").tobytes())
            for stamp, row in zip(stamps, values, strict=True)
        )
        out += chunk(2, own + header.encode()) + chunk(3, own + struct.pack("<BI", 4, len(stamps)) + samples)
        out += b"".join(chunk(4, own + struct.pack("<dd", stamps[0] + t, offset)) for t in range(0, 40, 5))
    path.write_bytes(out)
    return path
