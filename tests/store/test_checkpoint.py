from dataclasses import dataclass, make_dataclass

import numpy as np
import pytest

from replicate.store.files.checkpoint import Checkpoint
from replicate.store.files.folder import Folder


@dataclass(frozen=True, eq=False)
class Node:
    value: object


@pytest.fixture
def checkpoint(tmp_path):
    return Checkpoint(Folder(tmp_path), "key")


def test_values_types_and_shared_objects_come_back(checkpoint):
    shared, dice = Node(np.arange(6.0).reshape(2, 3).T), np.random.default_rng(3)
    plain = [None, True, 2**70, 0.1, -np.inf, "é", (), np.float64(1 / 3), np.int64(4), np.True_]
    checkpoint.save((shared, {shared: [shared]}, plain, dice))
    node, table, values, other = checkpoint.load([Node])
    assert table[node][0] is node
    assert np.array_equal(node.value, shared.value)
    assert repr(values) == repr(plain)
    assert [*map(type, values)] == [*map(type, plain)]
    assert other.random() == dice.random()


def test_one_that_is_cut_short_or_altered_anywhere_is_ignored_or_still_right(checkpoint, tmp_path):
    checkpoint.save(Node(np.arange(20.0)))
    (file,) = tmp_path.rglob("*.npz")
    content = file.read_bytes()
    for k in range(0, len(content), 3):
        for damaged in (content[:k], content[:k] + bytes([content[k] ^ 9]) + content[k + 1 :]):
            file.write_bytes(damaged)
            found = checkpoint.load([Node])
            assert found is None or found.value.tolist() == [*range(20)]


def test_classes_that_are_not_named_or_have_changed_are_not_built(checkpoint):
    checkpoint.save(Node(1))
    assert checkpoint.load([]) is None
    assert checkpoint.load([make_dataclass("Node", ["value", ("new", int, 0)])]) is None
    checkpoint.discard()
    assert checkpoint.load([Node]) is None
