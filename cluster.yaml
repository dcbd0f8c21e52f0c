# A Ray cluster on AWS for creditsim. docs/clusters.md has the commands.
# Checked against Ray's schema, but never launched: read it, and fill in the four YOUR_ values.
cluster_name: creditsim
max_workers: 22
# New nodes at once for each one that is up. So high, it launches all that the run asks for.
upscaling_speed: 20.0
idle_timeout_minutes: 5

provider:
  type: aws
  region: eu-west-1
  cache_stopped_nodes: false
  # Nodes get no public address; launch from inside the network or over a VPN.
  use_internal_ips: true

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    # It holds the driver and the run folder, so it is not a spot instance and computes no unit.
    resources: {CPU: 0}
    node_config:
      InstanceType: m7i.xlarge
      # Without one, Ray gives the head full access to EC2 and S3. The manual lists what it needs.
      IamInstanceProfile: {Name: YOUR_HEAD_PROFILE}
      <<: &machine
        # Ubuntu 22.04 or later. GPU workers also need NVIDIA's driver in it: 580 or later, for the
        # CUDA 13 of the pinned PyTorch and CuPy.
        ImageId: YOUR_IMAGE
        # A private subnet with a way out for apt, pip and the download of Python.
        SubnetIds: [YOUR_SUBNET]
        # A group that admits its own members, and SSH from your network alone. Without one, Ray
        # makes a group that opens SSH to the world.
        SecurityGroupIds: [YOUR_SECURITY_GROUP]
        BlockDeviceMappings:
          - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200, Encrypted: true}}
  cpu_workers:
    min_workers: 0
    max_workers: 20
    resources: {}
    node_config:
      <<: *machine
      InstanceType: m7i.4xlarge
      InstanceMarketOptions: {MarketType: spot}
  gpu_workers:
    # For device: cuda, set both to 1 or more; a GPU must be up when the run starts.
    min_workers: 0
    max_workers: 0
    resources: {}
    node_config:
      <<: *machine
      InstanceType: g6.2xlarge

# Every node gets these. They are single files, so that no loan file travels with them. The paths on
# the right are relative to where you launch: the root of this checkout.
file_mounts:
  ~/package/creditsim-0.4.0-py3-none-any.whl: dist/creditsim-0.4.0-py3-none-any.whl
  ~/package/constraints.txt: constraints.txt
  ~/.ray/auth_token: ~/.ray/auth_token

# uv fetches Python 3.11, whichever Python the image has.
setup_commands:
  - sudo apt-get update -q && sudo apt-get install -qy python3-venv libgomp1 tmux
  - test -x ~/tools/bin/uv || (python3 -m venv ~/tools && ~/tools/bin/pip install -q uv)
  - test -d ~/venv || ~/tools/bin/uv venv --python 3.11 ~/venv
  - >-
    ~/tools/bin/uv pip install -q --python ~/venv --reinstall-package creditsim
    -c ~/package/constraints.txt "$HOME/package/creditsim-0.4.0-py3-none-any.whl[gpu]"
    'ray[default]' boto3
  - >-
    grep -q RAY_AUTH_MODE ~/.bashrc ||
    echo 'ulimit -n 65536; export PATH=~/venv/bin:$PATH RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0'
    >> ~/.bashrc
# Ray's default here calls the image's own pip.
head_setup_commands: []

# Ray keeps a few files open for every worker, and Ubuntu allows 1,024.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; AUTOSCALER_MAX_CONCURRENT_LAUNCHES=20 RAY_AUTH_MODE=token ray start --head
    --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
