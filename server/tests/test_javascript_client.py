import os
import subprocess
from pathlib import Path

from serving import ROOT, Server


def test_every_feature_through_microsofts_javascript_client(tmp_path):
    with Server(tmp_path, "--enforce-throughput") as server:
        variables = {
            "ENDPOINT": server.url,
            "KEY": server.key,
            "NODE_PATH": str(ROOT / "target/node/node_modules"),
        }
        script = Path(__file__).with_name("javascript_client.cjs")
        subprocess.run(["node", script], env=os.environ | variables, check=True, timeout=300)
