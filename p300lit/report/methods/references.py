"""The works that a report cites, as text and as BibTeX. A work whose DOI could not be checked has none here."""

import re
import unicodedata
from collections.abc import Iterable

from p300lit.report.text.tables import as_latex

_IEEE_BME, _JNE = "IEEE Transactions on Biomedical Engineering", "Journal of Neural Engineering"
# By how a source begins: the journal, or after "In " the proceedings; and the DOI.
_PUBLISHED = {
    "Akiba et al. 2019": ("In Proceedings of the 25th ACM SIGKDD Conference", "10.1145/3292500.3330701"),
    "Barachant and Congedo 2014": ("arXiv:1409.0107", ""),
    "Blankertz et al. 2011": ("NeuroImage", "10.1016/j.neuroimage.2010.06.048"),
    "Bostanov 2004": (_IEEE_BME, "10.1109/TBME.2004.826702"),
    "Cecotti and Gräser 2011": (
        "IEEE Transactions on Pattern Analysis and Machine Intelligence",
        "10.1109/TPAMI.2010.125",
    ),
    "DeLong et al. 1988": ("Biometrics", "10.2307/2531595"),
    "DerSimonian and Laird 1986": ("Controlled Clinical Trials", ""),
    "Knapp and Hartung 2003": ("Statistics in Medicine", ""),
    "Ditthapron et al. 2019": ("IEEE Access", "10.1109/ACCESS.2019.2919143"),
    "Gramfort et al. 2013": ("Frontiers in Neuroscience", "10.3389/fnins.2013.00267"),
    "Hoffmann et al. 2008": ("Journal of Neuroscience Methods", "10.1016/j.jneumeth.2007.03.005"),
    "Holm 1979": ("Scandinavian Journal of Statistics", ""),
    "Krusienski et al. 2006": (_JNE, "10.1088/1741-2560/3/4/007"),
    "Lawhern et al. 2018": (_JNE, "10.1088/1741-2552/aace8c"),
    "Liu et al. 2018": ("Neurocomputing", "10.1016/j.neucom.2017.08.039"),
    "Manor and Geva 2015": ("Frontiers in Computational Neuroscience", "10.3389/fncom.2015.00146"),
    "Nadeau and Bengio 2003": ("Machine Learning", "10.1023/A:1024068626366"),
    "Rakotomamonjy and Guigue 2008": (_IEEE_BME, "10.1109/TBME.2008.915728"),
    "Santamaría-Vázquez et al. 2020": (
        "IEEE Transactions on Neural Systems and Rehabilitation Engineering",
        "10.1109/TNSRE.2020.3048106",
    ),
    "Sosulski and Tangermann 2022": (_JNE, "10.1088/1741-2552/ac9c98"),
    "Sosulski and Tangermann 2023": ("arXiv:2306.11830", ""),
    "Vařeka 2021": ("In Proceedings of BIOSTEC 2021, Volume 4: BIOSIGNALS", "10.5220/0010248200002865"),
}
_SOURCE = re.compile(r"(?P<short>(?P<authors>.+?) (?P<year>[0-9]{4})), (?P<title>.+)", re.DOTALL)


def short_citation(source: str) -> str | None:
    """Its authors and year."""
    parts = _SOURCE.fullmatch(source)
    return parts["short"] if parts else None


def reference_text(source: str) -> str:
    place, doi = _PUBLISHED.get(short_citation(source) or "", ("", ""))
    text = ". ".join(filter(None, [source, place])) + "."
    return f"{text} doi:{doi}" if doi else text


def bibtex(sources: Iterable[str]) -> str:
    return "\n".join(map(_entry, sources))


def _entry(source: str) -> str:
    parts = _SOURCE.fullmatch(source)
    if not parts:
        return _format("misc", _key(source), {"title": f"{{{as_latex(source)}}}"})
    authors = as_latex(parts["authors"]).replace(" et al.", " and others").replace(", ", " and ")
    fields = {"author": authors, "title": f"{{{as_latex(parts['title'])}}}", "year": parts["year"]}
    place, doi = _PUBLISHED.get(parts["short"], ("", ""))
    kind = "misc"
    if place.startswith("In "):
        kind, fields["booktitle"] = "inproceedings", place.removeprefix("In ")
    elif place:
        kind, fields["journal"] = "article", place
    if doi:
        fields["doi"] = doi
    return _format(kind, _key(parts["authors"]) + parts["year"], fields)


def _key(words: str) -> str:
    plain = unicodedata.normalize("NFKD", words).encode("ascii", "ignore").decode().lower()
    return next(iter(re.findall("[a-z]+", plain)), "source")


def _format(kind: str, key: str, fields: dict[str, str]) -> str:
    lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
    return f"@{kind}{{{key},\n{lines}}}\n"
