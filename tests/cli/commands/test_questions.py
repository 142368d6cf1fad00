"""What `lock`, `prune`, `gc` and `share` say and ask around their requests."""

import io
import sys
from unittest import mock

import pytest

from neofsfs.cli.commands import files, layouts, share

END = {"files": 2, "bytes": 5, "until_epoch": 9, "until": 4_100_000_000}
LINK = {"container": "C", "object": "O", "token": None}
ANSWERS = {
    "plan_lock": END,
    "lock": END,
    "prune": {"versions": []},
    "gc": {"layers": [], "unproven": [], "waiting": []},
}


@pytest.fixture
def sent(monkeypatch):
    commands = []

    def request(mountpoint, path, label, command, **arguments):
        commands.append(command)
        return {**LINK, "endpoints": [path]} if command == "share" else ANSWERS[command]

    for module in (files, layouts, share):
        monkeypatch.setattr(module, "locate", lambda path: ("/mnt", path))
        monkeypatch.setattr(module, "request_with_bar", request)
    return commands


@pytest.mark.parametrize(
    ("options", "answer", "commands"),
    [
        (["100y", "--dry-run"], None, ["plan_lock"]),
        (["100y"], "\n", ["plan_lock"]),
        (["100y"], "y\n", ["plan_lock", "lock"]),
        (["100y", "--yes"], "", ["lock"]),
        (["100y"], None, ["lock"]),
        (["30d"], "", ["lock"]),
    ],
)
def test_a_long_lock_needs_a_yes_on_a_terminal(cli, sent, type_in, options, answer, commands):
    if answer is not None:
        type_in(*answer.splitlines())
    status, output, _ = cli("lock", "d", "--for", *options)
    assert (sent, status == 0, "2099-12-0" in output) == (commands, answer != "\n", True)


@pytest.mark.parametrize("command", ["lock d --for 100y", "prune d --older-than 30"])
@pytest.mark.parametrize(("name", "stream"), [("stdin", None), ("stderr", io.StringIO())])
def test_nothing_is_asked_with_closed_input_or_where_nobody_sees_it(cli, sent, type_in, command, name, stream):
    type_in("n")
    with mock.patch.object(sys, name, stream):
        assert (cli(*command.split())[0], sent) == (0, command.split()[:1])


@pytest.mark.parametrize("command", ["prune", "gc"])
@pytest.mark.parametrize(
    ("age", "answer", "is_told", "goes_on"),
    [("30", None, True, True), ("30", "n\n", True, False), ("30s", "", False, True), ("0", "", False, True)],
)
def test_a_bare_age_is_said_to_be_seconds(cli, sent, type_in, command, age, answer, is_told, goes_on):
    if answer is not None:
        type_in(*answer.splitlines())
    _, _, errors = cli(command, "d", "--older-than", age)
    assert ("taken as seconds" in errors, bool(sent)) == (is_told, goes_on)


@pytest.mark.parametrize(
    ("endpoint", "options", "gateway"),
    [
        ("grpcs://st1.t5.fs.neo.org:8082", [], "https://rest.t5.fs.neo.org"),
        ("st1.t5.fs.neo.org.example:8082", [], "http://localhost:8080"),
        ("node:1", ["--gateway", " https://gate.example/v1/ "], "https://gate.example"),
    ],
)
def test_the_link_names_the_networks_gateway(cli, sent, endpoint, options, gateway):
    assert cli("share", endpoint, *options)[:2] == (0, f"{gateway}/v1/objects/C/by_id/O\n")


@pytest.mark.parametrize("options", [["--gateway", "gate"], ["--gateway", "http://a/?b"], ["--for", "0"]])
def test_share_refuses_bad_options(cli, sent, options):
    status, _, errors = cli("share", "file", *options)
    assert (status, "expected" in errors, sent) == (2, True, [])
