import random

import pytest

from benchmarks.fuzz_meshes import FILES, attempt, mutated, seeds


@pytest.mark.parametrize("parser", FILES)
def test_a_mutated_file_gives_a_mesh_or_an_input_error(parser, tmp_path):
    chance, samples, read = random.Random(0), seeds(parser), []
    for _ in range(250):
        data = chance.choice(samples)
        for _ in range(chance.randint(1, 2)):
            data = mutated(data, chance)
        read.append(attempt(parser, data, tmp_path))
    assert 10 < sum(read) < len(read) - 10
