"""The operations that a round launches on a GPU.

XLA compiles for a described card, so this needs the extra 'cuda' but no card. The rounds are
stored, so their drawing does not count.
"""

import importlib.util
import os
import re

import jax
import numpy as np
from jax.experimental import topologies

import jaxsketch as js
from benchmarks import released
from benchmarks.timing import in_fresh_process, print_target

POLICIES = {"oful": {}, "soful": {"sketch_size": 32}, "auto": {}}
_RUNS, _DIM, _ROUNDS = 256, 256, 192
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_H100 = """platform_name: "CUDA" dnn_version_info { major: 9 } gpu_device_info {
    cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
    threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
    shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
    shared_memory_per_core: 233472 registers_per_core_limit: 65536 registers_per_block_limit: 65536
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
    memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84978434048
}"""


def main() -> None:
    if importlib.util.find_spec("jax_plugins") is None:
        raise SystemExit("This needs JAX's CUDA plugin: pip install '.[cuda]'")
    # Tuning a kernel needs a card. Both processes below inherit these.
    flags = "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"
    os.environ.update(JAX_PLATFORMS="cpu", JAXSKETCH_BACKEND="jax")
    with released.process() as release:
        for name in POLICIES:
            now = in_fresh_process(count, name)
            print(f"{name}: {now:.0f} operations a round")
            if release:
                before = release.submit(count, name).result()
                print_target(f"{name}: over the release's {before:.0f}", now / before, 0.5, True)


def count(name: str) -> float:
    card = topologies.get_topology_desc("", "cuda", target_config=_H100, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(card.devices[0])
    policy = getattr(js, name)(**POLICIES[name])
    env = js.envs.from_arrays(np.ones((_ROUNDS, 10, _DIM), "f4"), np.ones((_ROUNDS, 10), "f4"))
    batch = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((_RUNS, *leaf.shape), leaf.dtype, sharding=sharding),
        (jax.random.key(0), env),
    )
    run = jax.jit(jax.vmap(lambda key, env: js.simulate(key, policy, env).regret))
    text = run.lower(*batch).compile().as_text()
    bodies = dict(re.findall(r"^(ENTRY|%[\w.-]+)[^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    return _operations(bodies, "ENTRY") / _ROUNDS


def _operations(bodies: dict[str, str], name: str) -> int:
    """How many run in one call of a computation. A branch counts as its cheaper side."""
    total = 0
    for line in bodies[name].splitlines():
        kind = re.search(r"[\]})] ([a-z-]+)\(", line)[1]
        called = [other for other in re.findall(r"%[\w.-]+", line) if other in bodies]
        if kind == "while":
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            total += int(trips[1] if trips else 1) * _operations(bodies, called[-1])
        elif kind in ("call", "conditional"):
            total += min(_operations(bodies, side) for side in called)
        else:
            total += kind not in _FREE
    return total
