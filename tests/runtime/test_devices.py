"""Choices of device, on machines that are only pretended."""

import pytest
import torch

from sclearn_torch.runtime.devices import resolve_device, weighted_counts
from sclearn_torch.search.trainer import CachingCUDA


@pytest.fixture
def one_gpu(monkeypatch):
    for name, value in (("is_available", True), ("device_count", 1), ("current_device", 0)):
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)


def test_auto_keeps_a_small_cohort_on_the_cpu(one_gpu):
    assert [resolve_device("auto", n).type for n in (300, 10**6)] == ["cpu", "cuda"]
    assert resolve_device("cuda", 300).type == "cuda"


def test_a_second_process_that_sees_one_gpu_takes_it(one_gpu, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert resolve_device("auto") == torch.device("cuda", 0)


def test_several_processes_on_a_mac_use_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert [resolve_device("auto", n).type for n in (None, 10**6)] == ["cpu", "mps"]
    with pytest.raises(ValueError, match="several processes"):
        resolve_device("mps")


def test_the_cuda_cache_outlives_a_step(monkeypatch):
    emptied = []
    monkeypatch.setattr("pytorch_lightning.accelerators.cuda._clear_cuda_memory", lambda: emptied.append(1))
    CachingCUDA().setup(None), CachingCUDA().teardown()
    assert not emptied


def test_weighted_counts_avoid_bincount_off_the_cpu():
    """The meta device has no bincount, as CUDA has none in deterministic mode."""
    index, weight = torch.tensor([0, 2, 2]), torch.tensor([1.0, 2.0, 4.0])
    assert weighted_counts(index, weight, 4).tolist() == [1, 0, 6, 0]
    assert weighted_counts(index.to("meta"), weight.to("meta"), 4).shape == (4,)
