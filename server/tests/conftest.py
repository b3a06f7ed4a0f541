import uuid

import pytest
from azure.cosmos import CosmosClient
from serving import Server, allow_only

allow_only(Server.ports)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server")) as server:
        yield server
    assert server.process.returncode == 0
    assert '"ERROR"' not in server.log.read_text()


@pytest.fixture
def client(server):
    with CosmosClient(server.url, server.key) as client:
        yield client


@pytest.fixture
def database(client):
    database = client.create_database(f"test {uuid.uuid4()}")
    yield database
    client.delete_database(database)
