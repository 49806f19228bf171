"""How long some work takes, with the device's queue drained."""

import statistics
import time
from collections.abc import Callable

import torch

WARM_UP, ROUNDS, ROUND_SECONDS = 3, 7, 0.05


def microseconds(work: Callable[[], object], device: torch.device) -> float:
    """The median over rounds of many calls."""

    def seconds(calls: int) -> float:
        began = time.perf_counter()
        for _ in range(calls):
            work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return (time.perf_counter() - began) / calls

    seconds(WARM_UP)
    calls = max(int(ROUND_SECONDS / seconds(1)), 1)
    return 1e6 * statistics.median(seconds(calls) for _ in range(ROUNDS))


def in_a_graph(work: Callable[[], object]) -> Callable[[], None]:
    """Its replay on the current device."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(WARM_UP):
            work()
    with torch.cuda.graph(graph, stream=stream):
        work()
    return graph.replay
