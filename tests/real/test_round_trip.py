"""Both ways of cutting a file, in both kinds of container, on real nodes."""

import shutil

import pytest

from tests.real.round_trip import check_files_go_both_ways
from tests.support.mounts import Mount


@pytest.mark.parametrize("split", ["dynamic", "client"])
@pytest.mark.parametrize("policy", ["REP 2", "EC 2/1 CBF 1"])
def test_files_go_both_ways(real_network, tmp_path, policy, split):
    network, container = real_network, real_network.create_container(policy)
    with Mount(network.endpoints[:1], network.key_file, container, tmp_path / "mount", "--split", split) as mount:
        check_files_go_both_ways(network, container, mount, network.max_object_size, tmp_path)
    shutil.rmtree(tmp_path)
