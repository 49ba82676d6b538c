"""Descriptions of real cards, for which XLA compiles without a card or a driver.

The H100's figures are those in XLA's `h100_sxm.txtpb` (github.com/openxla/xla, Apache 2.0). The
T4's are its published ones, and have not been compared with what a real T4 reports.
"""

import functools
from typing import Any, NamedTuple

from jax.experimental import topologies


class Card(NamedTuple):
    name: str
    capability: str
    cores: int
    threads_per_core: int
    floating_point_units_per_core: int
    gigahertz: float
    memory: int  # bytes, as are the next three
    cache: int
    shared_per_core: int
    most_shared_per_block: int
    bandwidth: int  # bytes a second


CARDS = {
    "H100": Card(
        name="NVIDIA H100 80GB HBM3",
        capability="major: 9 feature_extension: ACCELERATED_FEATURES",
        cores=132,
        threads_per_core=2048,
        floating_point_units_per_core=128,
        gigahertz=1.98,
        memory=84_942_979_072,
        cache=50 * 2**20,
        shared_per_core=228 * 2**10,
        most_shared_per_block=227 * 2**10,
        bandwidth=3_352_320_000_000,
    ),
    "T4": Card(
        name="Tesla T4",
        capability="major: 7 minor: 5",
        cores=40,
        threads_per_core=1024,
        floating_point_units_per_core=64,
        gigahertz=1.59,
        memory=15 * 2**30,
        cache=4 * 2**20,
        shared_per_core=64 * 2**10,
        most_shared_per_block=64 * 2**10,
        bandwidth=320_000_000_000,
    ),
}


@functools.cache
def device(name: str) -> Any:
    """Return a JAX device that can be compiled for, but that runs nothing."""
    card = CARDS[name]
    hardware = {
        "core_count": card.cores,
        "fpus_per_core": card.floating_point_units_per_core,
        "clock_rate_ghz": card.gigahertz,
        "device_memory_size": card.memory,
        "memory_bandwidth": card.bandwidth,
        "l2_cache_size": card.cache,
        "shared_memory_per_core": card.shared_per_core,
        "shared_memory_per_block_optin": card.most_shared_per_block,
        "threads_per_core_limit": card.threads_per_core,
        "cuda_compute_capability": f"{{ {card.capability} }}",
        # CUDA sets the rest alike for both cards.
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "shared_memory_per_block": 48 * 2**10,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
    }
    fields = " ".join(f"{field}: {value}" for field, value in hardware.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "{card.name}" '
        f"gpu_device_info {{ {fields} }} "
        "runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 10 }"
    )
    found = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    return found.devices[0]
