"""`cluster.yaml`, as Ray would read it. Nothing here launches anything."""

import json
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import jsonschema
import yaml

CONFIG = yaml.safe_load((Path(__file__).parents[3] / "cluster.yaml").read_text())
NODES = CONFIG["available_node_types"]


def test_it_is_valid_and_closed_to_the_world():
    schema = json.loads((files("ray") / "autoscaler/ray-schema.json").read_text())
    jsonschema.validate(CONFIG, schema)
    assert CONFIG["provider"]["use_internal_ips"]
    assert all(node["node_config"]["SecurityGroupIds"] for node in NODES.values())
    assert "0.0.0.0" not in json.dumps(CONFIG)
    assert NODES["cpu_workers"]["node_config"]["InstanceMarketOptions"] == {"MarketType": "spot"}
    for commands in ("head_start_ray_commands", "worker_start_ray_commands"):
        assert "RAY_AUTH_MODE=token ray start" in CONFIG[commands][-1]
        assert CONFIG[commands][-1].startswith("ulimit -n 65536")


def test_it_uploads_single_files_and_no_folder():
    sent = {Path(path).name for path in CONFIG["file_mounts"].values()}
    assert sent == {
        f"creditsim-{version('creditsim')}-py3-none-any.whl",
        "constraints.txt",
        "auth_token",
    }


def test_it_overrides_the_defaults_that_ray_would_fill_in():
    defaults = yaml.safe_load((files("ray") / "autoscaler/aws/defaults.yaml").read_text())
    assert {key for key in defaults if key.endswith("commands") and defaults[key]} <= CONFIG.keys()
    # Without one, Ray gives the head a role with full access to EC2 and S3.
    assert "IamInstanceProfile" in NODES[CONFIG["head_node_type"]]["node_config"]
    assert "IamInstanceProfile" not in NODES["cpu_workers"]["node_config"]
