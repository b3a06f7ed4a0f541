"""Runs the Python SDK's own tests against a server, by the allow-list in `conformance.txt`.

The first argument is the unpacked source distribution of azure-cosmos. Others go to pytest.
Some of the SDK's tests are aimed at other ports and hosts. The list leaves those out, and the
process can reach nothing but the server.
"""

import json
import os
import socket
import sys
import tempfile
from collections import Counter
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

import pytest
from azure.cosmos import _retry_utility
from serving import Server, allow_only

LIST = Path(__file__).resolve().with_name("conformance.txt")
EXECUTE = _retry_utility.ExecuteFunction
DISTANT = " [distant]"
ROUND_TRIP_SECONDS = 0.02
# One test checks the client's parser of paths, by a file of cases that the distribution lacks.
PATH_CASES = {"/": [], "/a/b/?": ["a", "b", "?"], '/"a/b"/[]/*': ["a/b", "[]", "*"]}


def stub(name, **members):
    sys.modules[name] = ModuleType(name)
    vars(sys.modules[name]).update(members)


def after_round_trip(method):
    """On loopback, a connection or an answer can be there before even the shortest timeout ends."""

    def call(own, *arguments):
        if 0 < (own.gettimeout() or 0) < ROUND_TRIP_SECONDS:
            raise TimeoutError("timed out")
        return method(own, *arguments)

    return call


class AllowList:
    """Each line has a test's id. One that must not run is followed by ` # ` and what it needs.

    One that is marked `[distant]` needs a network that is slower than its tiny timeouts.
    """

    def __init__(self):
        lines = [line.partition(" # ") for line in LIST.read_text().splitlines()]
        self.needs = {id.removesuffix(DISTANT): need for id, _, need in lines if id[0] != "#"}
        self.distant = {id.removesuffix(DISTANT) for id, _, _ in lines if id.endswith(DISTANT)}

    def files(self):
        return list(dict.fromkeys(id.partition("::")[0] for id in self.needs))

    def pytest_collection_modifyitems(self, items):
        assert {item.nodeid for item in items} == set(self.needs), "the list is for another version"
        items[:] = [item for item in items if not self.needs[item.nodeid]]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        if item.nodeid not in self.distant:
            return (yield)
        slow = {
            own: after_round_trip(getattr(socket.socket, own)) for own in ["connect", "recv_into"]
        }
        with patch.multiple(socket.socket, **slow):
            return (yield)

    def pytest_runtest_teardown(self):
        # A test that fails can leave its mock of this behind, which would fail all the later ones.
        _retry_utility.ExecuteFunction = EXECUTE

    def pytest_terminal_summary(self, terminalreporter):
        left_out = Counter(filter(None, self.needs.values()))
        terminalreporter.write_line(f"{left_out.total()} of {len(self.needs)} tests need:")
        for need, count in left_out.most_common():
            terminalreporter.write_line(f"{count:4} {need}")


def main(distribution, *arguments):
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server:
        allow_only({server.port})
        os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
        os.environ.update(ACCOUNT_HOST=server.url + "/", ACCOUNT_KEY=server.key)
        # The tests import these from a package that the distribution lacks.
        stub("devtools_testutils")
        stub("devtools_testutils.azure_recorded_testcase", get_credential=lambda **_: server.key)
        stub("devtools_testutils.helpers", is_live=lambda: True)
        os.chdir(Path(distribution) / "tests")
        sys.path[0] = os.getcwd()
        cases = [{"path": path, "parts": parts} for path, parts in PATH_CASES.items()]
        Path("BaselineTest.PathParser.json").write_text(json.dumps(cases))
        allowed = AllowList()
        options = [
            "-q",
            "-c",
            os.devnull,
            "--rootdir=.",
            "-pno:cacheprovider",
            "--disable-warnings",
            "--tb=native",
        ]
        return pytest.main([*options, *allowed.files(), *arguments], plugins=[allowed])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
