"""The report's section on the ERP itself."""

from contextlib import suppress

from p300lit.analysis.responses import CLEAR, PEAK_WINDOW, Peak, Responses
from p300lit.analysis.stored_study import StoredStudy
from p300lit.files import DamagedFile, read_bundle
from p300lit.report.figures import erp as erp_figures
from p300lit.report.figures import responses as figures
from p300lit.report.sections.section import Section
from p300lit.report.text.tables import Table, level_text


def responses_section(stored: StoredStudy) -> Section:
    section, data = Section("The responses"), stored.facts["data"]
    with suppress(DamagedFile):
        responses = Responses.of(stored)
        if responses.subjects:
            _show_responses(section, responses, stored)
    with suppress(DamagedFile):
        given = read_bundle(stored.folder / "erp.npz")[1], data["channels"], data["unit"]
        if not section.exhibits:
            caption = (
                "Mean ERPs of all flashes as the study cuts them, with their standard error. Run the study again for "
                "figures with a baseline, and by subject."
            )
            section.show("erp", caption, erp_figures.waveforms(*given))
        caption = "Target less non-target over all flashes as the study cuts them, with the nose up."
        section.show("scalp-maps", caption, erp_figures.scalp_maps(*given))
    return section


def _show_responses(section: Section, responses: Responses, stored: StoredStudy) -> None:
    alpha = stored.facts["study"]["compare"]["alpha"]
    unit = erp_figures.unit_name(stored.facts["data"]["unit"])
    level, site = level_text(alpha), responses.channels[responses.site]
    over = "subjects" if responses.varies_by_subject else "flashes"
    section.paragraphs = [_preparation(responses)]
    section.show(
        "erp",
        f"Mean ERPs with their {level} intervals over {over}, at the (up to eight) channels that differ most.",
        figures.classes(responses, unit, alpha),
    )
    section.show(
        "erp-difference",
        f"Target less non-target, with its {level} interval over {over} at each time, uncorrected for their number.",
        figures.difference(responses, unit, alpha),
    )
    whose = "Each subject" if len(responses.subjects) <= figures.MOST_SUBJECTS else "The first subjects"
    section.show(
        "erp-by-subject",
        f"{whose} at {site}, with the {level} interval of the difference over flashes. The scales differ.",
        figures.by_subject(responses, unit, alpha),
    )
    kind = "positive peak" if responses.has_usual_site else "peak of either sign"
    caption = (
        f"The difference wave's largest {kind} at {site} between {PEAK_WINDOW[0] * 1000:.0f} and "
        f"{PEAK_WINDOW[1] * 1000:.0f} ms. It is clear if it exceeds {CLEAR:g} standard errors, and may otherwise be "
        "noise. Noise also adds to a peak's size, and its interval does not allow for that."
    )
    section.show("erp-peaks", caption, _peaks_table(responses, unit, alpha))


def _preparation(responses: Responses) -> str:
    low, high = responses.band or (None, None)
    edges = [f"above {low:g} Hz"] if low else []
    edges += [f"below {high:g} Hz"] if high else []
    band = f"The signal is filtered to {' and '.join(edges)}" if edges else "The signal has no band filter"
    if responses.baseline:
        baseline = f"each epoch's mean from {responses.baseline[0] * 1000:.0f} to 0 ms (shaded) is subtracted"
    else:
        baseline = "there is no baseline, since the stored epochs hold no time before the flash"
    return (
        f"{band}, and {baseline}. Each subject counts once in a mean. Where flashes follow each other fast, a wave "
        "also holds the responses to the neighbouring flashes, and intervals over flashes are approximate."
    )


def _peaks_table(responses: Responses, unit: str, alpha: float) -> Table:
    rows = []
    for number, subject in enumerate(responses.subjects):
        peak = responses.peak(responses.difference(number), alpha)
        rows.append([subject, f"{responses.counts[number, 1]:,.0f}", *_peak_cells(peak)])
    if len(rows) > 1:
        peak = responses.peak(responses.difference(), alpha)
        rows.append(["Their mean wave", f"{responses.counts[:, 1].sum():,.0f}", *_peak_cells(peak)])
    interval = [f"{level_text(alpha)} interval from", "to"]
    header = ["Subject", "Targets", "Latency (ms)", f"Amplitude ({unit})", *interval, "Clear"]
    return Table(header, rows)


def _peak_cells(peak: Peak | None) -> list[str]:
    if peak is None:
        return ["-", "-", "-", "-", "no"]
    low, high = peak.amplitude - peak.half_interval, peak.amplitude + peak.half_interval
    clear = "yes" if peak.is_clear else "no"
    return [f"{peak.latency * 1000:.0f}", f"{peak.amplitude:.2f}", f"{low:.2f}", f"{high:.2f}", clear]
