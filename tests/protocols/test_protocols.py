import numpy as np
import pytest

from p300lit import UserError
from p300lit.data.description.survey import take_survey
from p300lit.data.epoching.overlap import overlaps, timeline
from p300lit.data.readers.sources import find_items
from p300lit.data.settings import Data
from p300lit.protocols.settings import DEFAULTS, Protocol
from p300lit.protocols.splits import grouping, make_splits, pretraining_split


@pytest.fixture(scope="module")
def events():
    """Four subjects who spell five characters of 60 flashes in each of two sessions."""
    settings = Data(paradigm="speller", flashes=300, channels=["Cz"])
    return take_survey(find_items(settings), settings)[1]


def split(events, seed=0, **protocol):
    return make_splits(events, Protocol(**protocol), seed, 0.8)


@pytest.mark.parametrize("kind", DEFAULTS)
def test_parts_are_disjoint_seeded_and_keep_characters_whole(events, kind):
    character = events.groupby(["recording", "character"]).ngroup().to_numpy()
    splits, again, other = (split(events, seed, kind=kind) for seed in (0, 0, 1))
    for one, twin in zip(splits, again, strict=True):
        parts = [set(character[rows]) for rows in (one.train, one.val, one.test)]
        assert all(parts)
        assert sum(map(len, parts)) == len(set.union(*parts))
        assert all(np.array_equal(getattr(one, name), getattr(twin, name)) for name in ("train", "val", "test"))
    differs = any(not np.array_equal(a.val, b.val) for a, b in zip(splits, other, strict=True))
    assert differs == (kind != "chronological")


def test_monte_carlo_is_the_papers(events):
    splits = split(events, group="epoch")
    assert {(len(s.train), len(s.val), len(s.test)) for s in splits} == {(1350, 450, 600)}
    assert (len({s.test.tobytes() for s in splits}), len({s.val.tobytes() for s in splits})) == (1, 30)
    by_subject = split(events, group="subject")[0]
    assert [events["subject"][rows].nunique() for rows in (by_subject.train, by_subject.val, by_subject.test)] == [
        2,
        1,
        1,
    ]


def test_k_fold_tests_every_flash_once_in_each_shuffle(events):
    own = [s for s in split(events, kind="k-fold", group="epoch") if s.subject == "sim1"]
    assert [(len(s.train), len(s.val), len(s.test)) for s in own] == [(480, 60, 60)] * 50
    assert sorted(np.concatenate([s.test for s in own[:10]])) == list(range(600))


def test_chronological(events):
    one = split(events, kind="chronological", group="epoch")[0]
    assert np.r_[one.train, one.val, one.test].tolist() == list(range(600))
    assert (len(one.train), len(one.val)) == (420, 90)


def test_calibration_takes_the_first_flashes_against_one_test_set(events):
    events = events.assign(dropped=np.where(events.index < 10, "amplitude", ""))
    own = split(events, kind="holdout", calibration=[0, 120, "all"])[:3]
    assert [sorted([*s.train, *s.val]) for s in own] == [[], list(range(10, 120)), list(range(10, 300))]
    assert {s.test.tobytes() for s in own} == {np.arange(300, 600).tobytes()}


def test_purging_removes_all_overlap(events):
    time = timeline(events)
    for purge in (False, True):
        one = split(events, group="epoch", test=0.03, validation=0.1, repeats=1, purge=purge)[0]
        gaps = np.abs(time[one.test, None] - time[np.r_[one.train, one.val]]).min(axis=1)
        np.testing.assert_array_equal(overlaps(time, one.test, np.r_[one.train, one.val], 0.8), gaps < 0.8)
        assert (gaps < 0.8).any() != purge
        assert overlaps(time, one.train, one.val, 0.8).any() != purge


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        ({"kind": "k-fold", "folds": 11}, "subject sim1: too small.*11 characters"),
        ({"kind": "holdout", "calibration": [500]}, "subject sim1: too small for a calibration of 500"),
        ({"kind": "holdout", "test": {"session": 3}}, "no session '3'"),
    ],
)
def test_impossible_splits_are_explained(events, protocol, message):
    with pytest.raises(UserError, match=message):
        split(events, **protocol)


def test_pretraining_validates_on_each_sources_end_unless_that_lacks_a_class(events):
    train, val = pretraining_split(events, ["sim1"], None, 0)
    assert train.tolist() == [row for row in range(600, 2400) if row % 600 < 510]
    assert val.tolist() == [row for row in range(600, 2400) if row % 600 >= 510]
    by_class = events.assign(label=(np.arange(2400) % 600 < 100).astype(int))
    assert set(by_class["label"][pretraining_split(by_class, ["sim1"], None, 0)[1]]) == {0, 1}


def test_a_test_set_of_one_left_out_subject_is_theirs_and_any_other_is_everyones(events):
    assert [one.subject for one in split(events, kind="cross-subject")] == ["sim1", "sim2", "sim3", "sim4"]
    assert {one.subject for one in split(events, kind="cross-subject", folds=2)} == {"all"}
    assert {one.subject for one in split(events, repeats=1)} == {"all"}


def test_characters_stay_together_only_where_people_spell_several(events):
    assert grouping(events, Protocol()) == grouping(events, Protocol(group="character")) == "character"
    assert grouping(events.assign(character=0, recording=0), Protocol()) == "epoch"
    with pytest.raises(UserError, match="no characters"):
        grouping(events.assign(character=-1), Protocol(group="character"))


def test_a_calibration_counts_the_rejected_flashes_of_its_own_subject_alone(events):
    rejected = events.assign(dropped=np.where(np.arange(2400) % 600 < 30, "amplitude", ""))
    for number, one in enumerate(split(rejected, kind="holdout", validation=0, calibration=[120])):
        assert (one.train - 600 * number).tolist() == list(range(30, 120))
