"""What each of two processes does, for test_processes.py."""

import os
import signal
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import pcrlb_jax as pcrlb
from tests.parallel.scenes import PARTICLES, bent, records, uneven_records


def main():
    part, port, rank, folder = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 2 if part == "more" and rank == "1" else 1)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=10,
    )
    os.chdir(folder)
    {"usual": usual, "more": more}[part](int(rank))


def mine(rows, rank):
    return rows[30:] if rank else rows[:30]


def usual(rank):
    own = {name: mine(rows, rank) for name, rows in uneven_records().items()}
    pcrlb.from_measurements(bent(), **own, particles=PARTICLES).save(f"measured{rank}.npz")

    y = mine(records(), rank)
    with pytest.raises(pcrlb.InputError, match="Two processes hold the same records"):
        pcrlb.from_measurements(bent(), records())
    with pytest.raises(pcrlb.InputError, match=r"^(In process 1: )?particles must be"):
        pcrlb.from_measurements(bent(), y, particles=2 - rank)
    with pytest.raises(pcrlb.InputError, match="The processes differ in their key"):
        pcrlb.from_measurements(bent(), **own, key=jax.random.key(rank))
    with pytest.raises(pcrlb.InputError, match="The processes differ in their model"):
        pcrlb.from_measurements(bent(1.0 + rank), **own)
    with pytest.raises(pcrlb.InputError, match=r"cannot be pooled under jax\.jit"):
        jax.jit(lambda y: pcrlb.from_measurements(bent(), y).rmse)(y)

    Path(f"reached{rank}").touch()
    if rank:
        pcrlb._parallel.reduce.ChunkedReduce._step = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    pcrlb.from_measurements(bent(), **own, particles=PARTICLES).save(f"partial{rank}.npz")


def more(rank):
    jax.devices()
    time.sleep(35 * rank)  # longer than gloo's first connection waits
    y, name = mine(records(), rank), f"{{}}{rank}.npz".format
    pcrlb.from_measurements(bent(), y, particles=PARTICLES).save(name("measured"))
    pcrlb.from_states(bent(), y, information="score").save(name("states"))
    for _ in range(2):
        pcrlb.from_simulation(bent(), steps=4, sequences=40, rtol=0.002, checkpoint="run.npz").save(
            name("simulated")
        )
    alone = pcrlb.from_states(bent(), y, devices=jax.local_devices())
    assert alone.records[0] == len(y)
    # Each process holds one record, whose inputs seem to it to be those of all.
    one = records(2)[rank]
    pcrlb.from_measurements(bent(), one, inputs=np.abs(one), particles=PARTICLES).save(name("two"))
    if rank:  # a filter involves no other process
        pcrlb.particle_filter(bent(), y, particles=PARTICLES)
