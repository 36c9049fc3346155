"""Count the GPUs and share out their memory. Importing this loads no torch."""

import gc

from tacet_training.settings import ComputeSettings

_WORKER_BYTES = 7e9  # a full-size separator with its batch, and a CUDA context
_MOST_WORKERS = 8


def count_cards() -> int:
    """Count the GPUs that this process's torch can use."""
    import torch

    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def release_card_memory() -> None:
    """Give back the GPU memory that torch has cached in this process, so that others can use it."""
    import torch

    if torch.cuda.is_initialized():
        gc.collect()
        torch.cuda.empty_cache()


def cards_in_use(compute: ComputeSettings) -> tuple[int, ...]:
    """List the GPUs that any stage would use with these settings."""
    if not (compute.device.startswith(("auto", "cuda")) and (n_cards := count_cards())):
        return ()
    named = compute.device.partition(":")[2]
    return compute.cards or ((int(named),) if named else tuple(range(n_cards)))


def workers_per_card(compute: ComputeSettings) -> int:
    """Release this process's cached GPU memory, and count the workers that fit on each GPU."""
    import torch

    release_card_memory()
    free = [torch.cuda.mem_get_info(n)[0] for n in cards_in_use(compute) if n < count_cards()]
    return max(1, min(_MOST_WORKERS, int(min(free, default=0) // _WORKER_BYTES)))
