"""What the second release was given when it wrote the files in this folder. Add to it, but change nothing."""

from release.second.networks import NETWORKS as NETWORKS

FILES = {}


def objects():
    return []
