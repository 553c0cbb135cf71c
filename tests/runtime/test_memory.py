"""The memory left in a control group, read from a copy of the files that Linux provides."""

import math

import pytest
from known import comm

from fem_eig.runtime import memory


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


def version_2(folder, limit, used, cached=0):
    stat = f"anon 1\nactive_file {cached}\ninactive_file {cached}"
    files = {"memory.max": limit, "memory.current": used, "memory.stat": stat}
    return {f"sys/fs/cgroup/{folder}/{name}": text for name, text in files.items()}


def test_an_ancestor_may_be_the_tightest_and_cached_files_are_free(tmp_path):
    groups = version_2("a", 1000, 700, 50) | version_2("a/b", "max", 300) | version_2("a/b/c", 900, 100)
    other = version_2("d", 10, 0)
    assert memory.cgroup_headroom(write(tmp_path, {"proc/self/cgroup": "0::/a/b/c"} | groups | other)) == 400


def test_a_container_that_sees_its_own_group_as_the_top_one(tmp_path):
    files = {
        "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/f00\n0::/",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 1000,
        "sys/fs/cgroup/memory/memory.usage_in_bytes": 600,
        "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 200",
    }
    assert memory.cgroup_headroom(write(tmp_path, files)) == 600


def test_a_system_without_control_groups(tmp_path):
    assert memory.cgroup_headroom(tmp_path) == math.inf


def test_the_group_limits_what_is_available(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_headroom", lambda: 3e6)
    assert memory.available_bytes(comm) == pytest.approx(3e6)
