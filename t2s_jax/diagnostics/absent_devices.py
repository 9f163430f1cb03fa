"""Accelerators that XLA can compile for on a machine that has none."""

import os
from importlib import metadata
from typing import Any, NamedTuple

from jax.experimental import topologies

from t2s_jax.errors import UserError
from t2s_jax.ops import hardware
from t2s_jax.ops.hardware import Hardware

GIB = 2**30
LEAST_EFFORT = {"exec_time_optimization_effort": -1.0}
"""A TPU's compiler is then several times quicker. A GPU's gains nothing."""


class Gpu(NamedTuple):
    name: str
    capability: tuple[int, int]
    memory: int
    cores: int
    units_per_core: int
    threads_per_core: int
    shared_kib_per_core: int
    cache_mib: int
    bandwidth_gb: int
    clock_ghz: float
    cards: int = 1

    @property
    def usable_memory(self) -> int:
        """JAX takes three quarters of a card, unless it is told otherwise."""
        share = os.environ.get("XLA_CLIENT_MEM_FRACTION") or os.environ.get("XLA_PYTHON_CLIENT_MEM_FRACTION")
        return int(float(share or 0.75) * self.memory)

    @property
    def hardware(self) -> Hardware:
        return hardware.cuda(self.capability[0] + self.capability[1] / 10)

    @property
    def compiler_options(self) -> dict[str, Any]:
        return {"xla_gpu_enable_triton_gemm": False}  # Triton needs a card to tune on

    def devices(self) -> list[Any]:
        _require_package("cuda", "jax-cuda12-plugin", "jax-cuda13-plugin")
        limits = {
            "threads_per_block_limit": 1024,
            "threads_per_warp": 32,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": (self.shared_kib_per_core - 1) * 1024,
            "shared_memory_per_core": self.shared_kib_per_core * 1024,
            "threads_per_core_limit": self.threads_per_core,
            "core_count": self.cores,
            "fpus_per_core": self.units_per_core,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 65535,
            "block_dim_limit_z": 65535,
            "memory_bandwidth": self.bandwidth_gb * 10**9,
            "l2_cache_size": self.cache_mib * 2**20,
            "clock_rate_ghz": self.clock_ghz,
            "device_memory_size": self.memory,
            "registers_per_core_limit": 65536,
            "registers_per_block_limit": 65536,
        }
        fields = " ".join(f"{key}: {value}" for key, value in limits.items())
        major, minor = self.capability
        target = (
            f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: {major} minor: {minor} }} }} "
            'platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } '
            f'runtime_version {{ major: 12 minor: 9 }} device_description_str: "{self.name}"'
        )
        return topologies.get_topology_desc(
            platform="cuda", topology=f"1x1x{self.cards}", target_config=target
        ).devices


class Tpu(NamedTuple):
    accelerator_type: str
    topology: str
    memory: int

    @property
    def usable_memory(self) -> int:
        return self.memory

    @property
    def hardware(self) -> Hardware:
        return Hardware("tpu", fast_bfloat16=True)

    @property
    def compiler_options(self) -> dict[str, Any]:
        return {}

    def devices(self) -> list[Any]:
        _require_package("tpu", "libtpu")
        # Told all this, libtpu does not ask the cloud's metadata server.
        os.environ.update(
            TPU_SKIP_MDS_QUERY="1",
            TPU_ACCELERATOR_TYPE=self.accelerator_type,
            TPU_WORKER_HOSTNAMES="localhost",
            TPU_WORKER_ID="0",
        )
        return topologies.get_topology_desc(self.topology, platform="tpu").devices


ABSENT_DEVICES: dict[str, Gpu | Tpu] = {
    "a100": Gpu("A100 40 GB", (8, 0), 40 * GIB, 108, 64, 2048, 164, 40, 1555, 1.41),
    "h100": Gpu("H100 80 GB", (9, 0), 80 * GIB, 132, 128, 2048, 228, 50, 3352, 1.98),
    "rtx3090": Gpu("RTX 3090", (8, 6), 24 * GIB, 82, 128, 1536, 100, 6, 936, 1.7),
    "rtx4090": Gpu("RTX 4090", (8, 9), 24 * GIB, 128, 128, 1536, 100, 72, 1008, 2.52),
    "rtx3070": Gpu("RTX 3070", (8, 6), 8 * GIB, 46, 128, 1536, 100, 4, 448, 1.73),
    "v4-8": Tpu("v4-8", "v4:2x2x1", 32 * GIB),
    "v5e-4": Tpu("v5litepod-4", "v5e:2x2", 16 * GIB),
    "v5e-8": Tpu("v5litepod-8", "v5e:2x4", 16 * GIB),
}
ABSENT_DEVICES |= {
    f"{name}-{count}": card._replace(cards=count)
    for name, card in ABSENT_DEVICES.items()
    for count in (2, 4, 8)
    if isinstance(card, Gpu)
}


def _require_package(extra: str, *names: str) -> None:
    if not any(list(metadata.distributions(name=name)) for name in names):
        raise UserError(f"Compiling for this device needs the extra `{extra}`: pip install '.[{extra}]'")
