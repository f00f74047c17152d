"""fsck and garbage collection spend few requests on many files, and spare what clients have yet to commit."""

import pfsfuse
from pfsfuse.protocol.messages.data import Delete
from tests.harness import pfs, wait_until
from tests.replicas import ask_server, attributes, get, objects_on, put, traffic

FILES = 600


def test_many_small_files_cost_few_requests_and_a_fault_among_them_is_found(make_cluster):
    cluster = make_cluster(servers=2, replicas=2, stripe_width=1)
    with pfsfuse.connect(cluster.config_path) as client:
        for number in range(FILES):
            put(client, f"/{number}", b"tiny")
    for command in "fsck", "scrub":
        before = traffic(cluster, "requests")
        pfs(command, cluster.config_path)
        assert all(count - before[name] < FILES / 10 for name, count in traffic(cluster, "requests").items())

    lost = attributes(cluster, "/333").recipe.object
    ask_server(cluster, "fileserver-1", lambda channel: channel.call(Delete([lost])))
    report = pfs("fsck", cluster.config_path, "--repair").stdout.splitlines()
    assert report[:-1] == ["repaired: /333: block 0 is missing on fileserver-1; fileserver-0 has a good copy"]

    cluster.kill("fileserver-1")
    with pfsfuse.connect(cluster.config_path) as client:
        for number in range(FILES):
            client.delete(f"/{number}")
    cluster.up()
    wait_until(
        lambda: traffic(cluster, "used_bytes") == {"fileserver-0": 0, "fileserver-1": 0}, "deletion", 30
    )
    assert traffic(cluster, "requests")["fileserver-1"] < FILES / 2  # mostly the reports that were waited on
    assert objects_on(cluster, "fileserver-1") == set()


def test_checks_and_backups_beside_a_client_that_creates_from_a_loan(make_cluster, tmp_path):
    cluster, paths = make_cluster(servers=1), []
    with pfsfuse.connect(cluster.config_path) as client:

        def create_some() -> None:
            client.mkdir(directory := f"/{len(paths)}")
            for number in range(5):
                paths.append(f"{directory}/{number}")
                put(client, paths[-1], paths[-1].encode())

        create_some()
        assert pfs("fsck", cluster.config_path, "--repair").stdout == "Checked 7 inodes: clean.\n"
        create_some()
        assert "Saved 13 inodes" in pfs("backup", cluster.config_path, tmp_path / "backup").stdout
        create_some()  # their ids must lie past the backup's, or a restore would take them for orphans
        assert [get(client, path) for path in paths] == [path.encode() for path in paths]
    cluster.kill("metadata")
    pfs("restore", cluster.config_path, tmp_path / "backup")
    cluster.up()
    assert pfs("fsck", cluster.config_path, "--repair").stdout.splitlines()[:-1] == [
        "repaired: fileserver-0: objects newer than the restored backup, which only --repair deletes: 5"
    ]
