import math

import pytest

from keras_prunetrain.reporting.communication import allreduce_factors, ring_bytes_per_epoch
from tests.reporting.made_up_runs import made_up_run


@pytest.mark.parametrize("devices, sent", [(1, 0), (2, 1200), (3, 1600), (4, 1800), (100, 2376)])
def test_ring(devices, sent):
    assert 1200 * sum(allreduce_factors(devices, 1)) == pytest.approx(sent)


@pytest.mark.parametrize(
    "devices, per_node, within, between",
    [
        (1, 8, 0, 0),
        (4, 8, 1800, 0),  # One node is a plain ring.
        (4, 1, 0, 1800),  # So are nodes of one device.
        (8, 4, 1800, 300),  # 2 x 3 chunks of 300; then a 300-byte shard in a ring of two.
        (6, 2, 1200, 800),  # 2 x 1 chunk of 600; then a 600-byte shard in a ring of three.
        (5, 4, 4 * 1800 / 5, (4 * 300 + 1200) / 5),  # The lone device holds every shard.
    ],
)
def test_hierarchical(devices, per_node, within, between):
    assert allreduce_factors(devices, per_node) == pytest.approx((within / 1200, between / 1200))


def test_epochs_follow_the_model_and_the_batch_size():
    # Ten steps of 1 MB, ten of 0.5 MB, then five of 0.25 MB at twice the batch.
    log = made_up_run(epochs=3)
    assert ring_bytes_per_epoch(log, 4) == pytest.approx([15e6, 7.5e6, 1.875e6])
    assert ring_bytes_per_epoch(log, 4, dense=True) == pytest.approx([15e6] * 3)


def test_rebuilds_within_an_epoch_count_from_when_they_happened():
    log = made_up_run(epochs=1, rebuilds=[(0.2, 0.8), (0.5, 0.4)])
    assert ring_bytes_per_epoch(log, 2) == pytest.approx([2 * 1e6 + 3 * 0.8e6 + 5 * 0.4e6])


def test_a_null_spoils_only_its_own_epoch():
    log = made_up_run(epochs=2, rebuilds=())
    log["epochs"][0]["steps"] = None
    first, second = ring_bytes_per_epoch(log, 2)
    assert math.isnan(first) and second == 10e6
