# A Ray cluster on AWS for creditsim. docs/clusters.md has the commands.
# Checked against Ray's schema, but never launched: read it, and fill in the three YOUR_ values.
cluster_name: creditsim
max_workers: 22
upscaling_speed: 2.0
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
      <<: &machine
        # Ubuntu with NVIDIA's driver, such as AWS's Deep Learning Base AMI.
        ImageId: YOUR_IMAGE
        # A private subnet with a way out for pip.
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

# Paths on the left are relative to where you launch: the root of this checkout.
file_mounts:
  ~/creditsim: .
  ~/.ray/auth_token: ~/.ray/auth_token
rsync_exclude: ["**/.git", "**/.venv", "**/runs"]

setup_commands:
  - sudo apt-get update -q && sudo apt-get install -qy python3.11-venv
  - test -d ~/venv || python3.11 -m venv ~/venv
  - ~/venv/bin/pip install -q -c ~/creditsim/constraints.txt ~/creditsim 'ray[default]' boto3
  - >-
    grep -q RAY_AUTH_MODE ~/.bashrc ||
    echo 'export PATH=~/venv/bin:$PATH RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0' >> ~/.bashrc

head_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
