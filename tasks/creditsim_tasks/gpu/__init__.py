"""Many fits at once on a GPU. Start at `fitting.py`, and at `common.cu` for the kernels.

Each `.cu` file has the kernels that the `.py` file of the same name launches.
"""
