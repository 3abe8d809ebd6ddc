"""What each parameter of a search does to its scores: an additive regression, with permutation tests.

Several searches are pooled, each with a level of its own. docs/importance.md has the method and its measurements.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
from scipy import special, stats

_MOST_STEPS = 12
_ENTRY = 0.1  # the family-wise level at which a parameter is adjusted for
_FEWEST_SPARE = 3  # degrees of freedom, without which any effect would seem explained away
_OUTLIER = 6.0  # robust standard deviations
_SHUFFLES, _MOST_SHUFFLED = 5000, 200  # with more trials than that, the test on ranks is as good
_TINY = 1e-9  # of the scores' spread; anything smaller is rounding


@dataclass(frozen=True)
class Shape:
    """One way for scores to depend on a parameter. `prior` is its part of the parameter's error rate."""

    kind: str  # levels, line, parabola, bends or step
    prior: float
    knots: tuple[float, ...] = ()

    def columns(self, x: np.ndarray) -> np.ndarray:
        if self.kind == "levels":
            return (x[:, None] == np.array(self.knots[1:])).astype(float)
        if self.kind == "step":
            return (x[:, None] > self.knots[0]).astype(float)
        if self.kind == "parabola":
            return np.column_stack([x, x**2])
        return np.column_stack([x, *(np.maximum(x - knot, 0) for knot in self.knots)])


@dataclass(frozen=True)
class Parameter:
    """Each trial's value: a place from 0 to 1 in a range, or in a list."""

    x: np.ndarray
    is_list: bool
    ordered: bool

    def shapes(self) -> list[Shape]:
        seen = np.unique(self.x)
        if len(seen) <= 2 or not self.ordered:
            return [Shape("levels", 1, tuple(seen))] if len(seen) > 1 else []
        cuts = (seen[1:] + seen[:-1]) / 2
        cuts = cuts[np.unique(np.linspace(0, len(cuts) - 1, _MOST_STEPS).round().astype(int))]
        steps = [Shape("step", 0.1 / len(cuts), (cut,)) for cut in cuts]
        if self.is_list or len(seen) <= 4:
            return [Shape("line", 0.4), Shape("levels", 0.5, tuple(seen)), *steps]
        bends = Shape("bends", 0.1, tuple(np.linspace(seen[0], seen[-1], 5)[1:-1]))
        return [Shape("line", 0.5), Shape("parabola", 0.3), bends, *steps]


@dataclass(frozen=True)
class Contrast:
    """The score at one value less that at another, and half the width of its interval."""

    size: float
    margin: float


def _basis(columns: np.ndarray) -> np.ndarray:
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, sizes > 1e-8]


@dataclass(frozen=True)
class Sample:
    """The scores of trials, the number of the search that each belongs to, and their parameters."""

    y: np.ndarray
    search: np.ndarray
    parameters: Mapping[str, Parameter]

    def subset(self, rows: np.ndarray) -> Self:
        parameters = {name: replace(parameter, x=parameter.x[rows]) for name, parameter in self.parameters.items()}
        return type(self)(self.y[rows], self.search[rows], parameters)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Less each search's own mean."""
        counts = np.bincount(self.search)
        sums = np.zeros((len(counts), *values.shape[1:]))
        np.add.at(sums, self.search, values)
        return values - (sums.T / np.maximum(counts, 1)).T[self.search]

    def design(self, terms: Mapping[str, Shape]) -> np.ndarray:
        columns = [shape.columns(self.parameters[name].x) for name, shape in terms.items()]
        return self.centred(np.column_stack([np.empty((len(self.y), 0)), *columns]))

    @property
    def freedom(self) -> int:
        return len(self.y) - len(np.unique(self.search))

    def without_outliers(self, terms: Mapping[str, Shape]) -> Self:
        """Without the few trials, such as diverged ones, that lie far from a least-absolute-deviations fit."""
        design, y = self.design(terms), self.centred(self.y)
        spare = self.freedom - design.shape[1]
        if spare < 6 or y.std() <= 1e-12:
            return self
        weights, floor = np.ones(len(y)), 1e-4 * y.std()
        level = np.zeros(len(y))
        for _ in range(12):
            slopes = np.linalg.lstsq(design * weights[:, None], (y - level) * weights)[0]
            rest = y - design @ slopes
            level = np.bincount(self.search, rest * weights**2)[self.search]
            level /= np.bincount(self.search, weights**2)[self.search]
            weights = np.maximum(abs(rest - level), floor) ** -0.5
        distance = abs(rest - level)
        spread = np.quantile(np.sort(distance)[-spare:], 0.6) / special.ndtri(0.8)
        far = distance > _OUTLIER * spread
        if spread > floor and far.mean() <= 0.25:
            return self.subset(~far)
        return self


class Given:
    """Tests of one more term, once the `terms` have explained what they can."""

    def __init__(self, sample: Sample, terms: Mapping[str, Shape]) -> None:
        self.sample, self.basis = sample, _basis(sample.design(terms))
        y = sample.centred(sample.y)
        self.total = float(y @ y)
        rest = self._rest(y)
        self.rest = np.round(rest / (y.std() or 1) / _TINY) * _TINY * y.std() * (y.std() > 1e-12)
        self.ranks = self._rest(sample.centred(special.ndtri((stats.rankdata(self.rest) - 0.5) / len(y))))

    def _rest(self, values: np.ndarray) -> np.ndarray:
        return values - self.basis @ (self.basis.T @ values)

    def _direction(self, name: str, shape: Shape) -> np.ndarray:
        return _basis(self._rest(self.sample.design({name: shape})))

    def _p(self, direction: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of the F-test, for each column of `y`."""
        used = direction.shape[1]
        if not used or (spare := self.sample.freedom - self.basis.shape[1] - used) < 1:
            return np.ones(y.shape[1:])
        left = 1 - np.sum((direction.T @ y) ** 2, axis=0) / np.maximum(np.sum(y**2, axis=0), 1e-300)
        return np.maximum(special.betainc(spare / 2, used / 2, np.clip(left, _TINY, 1)), 1e-150)

    def test(self, name: str, shape: Shape) -> tuple[float, float, float]:
        """P-values on scores and on their ranks, and the share of all variance that is explained."""
        direction = self._direction(name, shape)
        raw, ranked = self._p(direction, np.column_stack([self.rest, self.ranks]))
        return float(raw), float(ranked), min(float(np.sum((direction.T @ self.rest) ** 2)) / (self.total or 1), 1)

    def shuffled(self, name: str, doubt: float) -> float:
        """How often shuffling the scores within each search leaves as little doubt, in any shape."""
        search = self.sample.search
        order = np.empty((len(search), _SHUFFLES), int)
        order[np.argsort(search)] = np.argsort(search[:, None] + np.random.default_rng(0).random(order.shape), axis=0)
        both = np.stack([self._rest(y[order]) for y in (self.rest, self.ranks)])
        both /= np.maximum(np.linalg.norm(both, axis=1, keepdims=True), 1e-300)
        reached = np.zeros(_SHUFFLES, bool)
        for shape in self.sample.parameters[name].shapes():
            direction = self._direction(name, shape)
            used, bar = direction.shape[1], doubt * shape.prior * (1 + 1e-6)
            if used and (spare := self.sample.freedom - self.basis.shape[1] - used) > 0:
                # Only shuffles in which one of the two tests passes the bar need their p-values.
                least = min(1 - special.betaincinv(spare / 2, used / 2, bar), 1 - 1e-6)
                near = np.sum((direction.T @ both) ** 2, axis=1).max(axis=0) >= least
                raw, ranked = (self._p(direction, y[:, near]) for y in both)
                reached[near] |= np.sqrt(raw * ranked) <= bar
        return float(reached.sum() + 1) / (_SHUFFLES + 1)

    def contrast(self, name: str, shape: Shape, better: float, worse: float, alpha: float) -> Contrast | None:
        """The interval allows for the shape having been picked, and the two values as the best and the worst."""
        alpha *= shape.prior
        design = self._rest(self.sample.design({name: shape}))
        ends = shape.columns(np.array([better, worse]))
        inverse = np.linalg.pinv(design, 1e-8) * (abs(design).max() > 1e-8)
        weights = (ends[0] - ends[1]) @ inverse
        if not weights.any() or not np.allclose(weights @ design, ends[0] - ends[1], atol=1e-6):
            return None
        size, used = float(weights @ self.rest), _basis(design).shape[1]
        spare = self.sample.freedom - self.basis.shape[1] - used
        if spare < 1:
            return Contrast(size, np.inf)
        errors = self.rest - design @ (inverse @ self.rest)
        error = np.sqrt(errors @ errors / spare * (weights @ weights))
        if shape.kind in ("parabola", "bends"):  # Scheffé's bound
            return Contrast(size, float(error * np.sqrt(used * special.fdtri(used, spare, 1 - alpha))))
        pairs = used * (used + 1) / 2
        return Contrast(size, float(error * special.stdtrit(spare, 1 - alpha / 2 / pairs)))


@dataclass(frozen=True)
class Finding:
    """`p` holds for noise of any distribution. `explained` is a share of the scores' variance."""

    shape: Shape
    p: float
    explained: float


def _best_shape(given: Given, name: str) -> tuple[Shape, float, float]:
    """The shape that fits best, its p-value on the scores, and the share that it explains."""
    tests = [(shape, *given.test(name, shape)) for shape in given.sample.parameters[name].shapes()]
    shape, raw, _, explained = min(tests, key=lambda test: test[1] / test[0].prior)
    return shape, raw / shape.prior, explained


def _p_value(given: Given, name: str) -> float:
    """Ranks withstand diverged trials, and scores show a large effect in few trials. The test uses both."""
    tests = [(shape.prior, *given.test(name, shape)) for shape in given.sample.parameters[name].shapes()]
    by_ranks = min(ranked / prior for prior, _, ranked, _ in tests)
    doubt = min(np.sqrt(raw * ranked) / prior for prior, raw, ranked, _ in tests)
    if doubt > 0.05 or by_ranks < 1 / _SHUFFLES or len(given.rest) > _MOST_SHUFFLED:
        return min(by_ranks, 1)
    return given.shuffled(name, doubt)


class Effects:
    """Each parameter is judged after the others that clearly matter, which are found one by one."""

    def __init__(self, sample: Sample, known: Mapping[str, Shape]) -> None:
        """`known` are the terms that other evidence has shown to matter."""
        self.sample, self.terms = sample, dict(known)
        varied = [name for name, parameter in sample.parameters.items() if parameter.shapes()]
        while found := {name: self._find(name) for name in varied if name not in self.terms}:
            best = min(found, key=lambda name: (found[name].p, -found[name].explained))
            if found[best].p > _ENTRY / len(varied):
                break
            self.terms[best] = found[best].shape
        self.findings = found | {name: self._find(name) for name in self.terms if name in varied}

    def _others(self, name: str) -> dict[str, Shape]:
        return {other: shape for other, shape in self.terms.items() if other != name}

    def _find(self, name: str) -> Finding:
        given = Given(self.sample, self._others(name))
        p, (shape, misfit, explained) = _p_value(given, name), _best_shape(given, name)
        usual = self._given(name, self._plainest(name))
        if usual.sample is not self.sample and usual.sample.parameters[name].shapes():
            # The outliers stay if they are the effect itself, as when a high learning rate diverges.
            again = _best_shape(usual, name)
            if again[1] < misfit or p > _ENTRY / len(self.sample.parameters):
                shape, _, explained = again
        return Finding(shape, p, explained)

    def _plainest(self, name: str) -> Shape:
        """The parabola or the levels, which follow most effects and cannot single out one trial of a range."""
        return self.sample.parameters[name].shapes()[:2][-1]

    def _given(self, name: str, shape: Shape) -> Given:
        others = self._others(name)
        return Given(self.sample.without_outliers(others | {name: shape}), others)

    def extremes(self, name: str) -> tuple[float, float]:
        """The tried values with the highest and the lowest fitted score. Of equals, the middle one."""
        shape = self.findings[name].shape
        sample = self._given(name, shape).sample
        design = sample.design({name: shape} | self._others(name))
        seen = np.unique(sample.parameters[name].x)
        columns = shape.columns(seen)
        fitted = columns @ np.linalg.lstsq(design, sample.centred(sample.y))[0][: columns.shape[1]]
        top, bottom = seen[fitted == fitted.max()], seen[fitted == fitted.min()]
        if np.ptp(fitted):
            return (top[len(top) // 2], bottom[len(bottom) // 2])
        return (seen[0], seen[-1])

    def contrast(self, name: str, shape: Shape, better: float, worse: float, alpha: float) -> Contrast | None:
        """None unless trials were made at or near both values, apart from the other parameters."""
        parameter = self.sample.parameters[name]
        reach = 0 if parameter.is_list or shape.kind == "levels" else 0.15
        if any(abs(parameter.x - value).min() > reach for value in (better, worse)):
            return None
        if shape.kind == "levels":
            shape = replace(shape, knots=tuple(np.unique(parameter.x)))
        return self._given(name, shape).contrast(name, shape, better, worse, alpha)

    def rival(self, name: str, alpha: float) -> str | None:
        """Another parameter that moved with this one so closely that either could be the cause."""
        shape = self.findings[name].shape
        for other, found in sorted(self.findings.items(), key=lambda item: item[1].p):
            rest = {key: term for key, term in self._others(name).items() if key != other}
            if other == name or Given(self.sample, rest).test(other, found.shape)[1] > alpha:
                continue
            if min(Given(self.sample, rest | {other: found.shape}).test(name, shape)[:2]) > alpha:
                return other
        return None

    def rival_pair(self, name: str, alpha: float) -> tuple[str, str] | None:
        """Two parameters that together explain this one away, though the trials show neither's effect by itself."""
        shape, others = self.findings[name].shape, self._others(name)
        left = {}
        for pair in combinations([other for other in self.findings if other != name and other not in others], 2):
            given = Given(self.sample, others | {other: self.findings[other].shape for other in pair})
            if self.sample.freedom - given.basis.shape[1] > _FEWEST_SPARE:
                left[pair] = min(given.test(name, shape)[:2])
        if left and max(left.values()) > alpha:
            return max(left, key=left.__getitem__)
        return None
