"""Limits as containers and batch schedulers set them, on mock file systems."""

import jax
import psutil
import pytest
from programs import python

from atlas_jax._common.machine import memory_bytes, n_cores
from atlas_jax._common.memory import check_fits

SLURM_2 = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0",
    "sys/fs/cgroup/slurm/job_7/memory.max": "1000",
    "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "5000",
    "sys/fs/cgroup/slurm/job_7/step_0/task_0/memory.max": "max",
    "sys/fs/cgroup/slurm/cpu.max": "50000 100000",
    "sys/fs/cgroup/slurm/job_7/cpu.max": "max 100000",
}
SLURM_1 = {
    "proc/self/cgroup": "5:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm/job_7\n0::/",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
    "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "1000",
    "sys/fs/cgroup/cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": "100000",
    "sys/fs/cgroup/cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
}
DOCKER_1 = {  # it sees its own group as the root, under the host's name for it
    "proc/self/cgroup": "5:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000",
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "80000",
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("files", [SLURM_2, SLURM_1, DOCKER_1])
def test_the_tightest_limit_at_any_level_counts(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (memory_bytes(tmp_path), n_cores(tmp_path)) == (1000, 1)


def test_a_system_without_control_groups_or_affinity(tmp_path, monkeypatch):
    monkeypatch.delattr(psutil.Process, "cpu_affinity", raising=False)
    assert memory_bytes(tmp_path) == psutil.virtual_memory().total
    assert n_cores(tmp_path) == psutil.cpu_count()


def test_other_processes_add_no_memory_to_this_one(monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 64)
    with pytest.raises(ValueError, match="would take"):
        check_fits("It", memory_bytes(), "")


LIMITED = """
import resource, psutil, jax
from atlas_jax._common.machine import memory_bytes
jax.numpy.zeros(1)
limit = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(memory_bytes() / 2**29)
"""


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs limits on a process")
def test_a_limit_on_the_address_space_counts(tmp_path):
    assert 0.5 < float(python("-c", LIMITED, folder=tmp_path)) <= 1
