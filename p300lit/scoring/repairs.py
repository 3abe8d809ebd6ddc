"""How often each channel was repaired."""

from collections.abc import Iterable, Mapping, Sequence

from p300lit.errors import listing

OFTEN = 0.1  # a channel that is repaired in this share of the flashes is warned of


def repair_shares(channels: Sequence[str], counts: Iterable[int], n_flashes: int) -> dict[str, float]:
    """The share of the flashes for each channel that was repaired at all."""
    return {name: int(count) / n_flashes for name, count in zip(channels, counts, strict=True) if count}


def mean_shares(several: Sequence[Mapping[str, float]]) -> dict[str, float]:
    names = dict.fromkeys(name for shares in several for name in shares)
    return {name: sum(shares.get(name, 0) for shares in several) / len(several) for name in names}


def as_shares(shares: Mapping[str, float]) -> str:
    """Such as 'Pz 98%, Cz 0.5%', the most frequent first."""
    ranked = sorted(shares.items(), key=lambda item: -item[1])
    return listing((f"{name} {share:.{0 if share >= 0.01 else 1}%}" for name, share in ranked), 6)
