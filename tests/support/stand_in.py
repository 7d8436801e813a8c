"""A stand-in for a GPU. Its tensors live on the CPU, but say otherwise and refuse what a GPU does.

It shows logic, never speed, rounding or a real allocator.
"""

import contextlib
import weakref
from unittest import mock

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_reliability.tensors.trees import leaves, operands

# These read or write across devices on real hardware too.
_CROSSING = {"copy_", "_has_compatible_shallow_copy_type", "_pack_padded_sequence", "_parse_to"}


class StandIn(TorchFunctionMode):
    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 0)
        self.answers = {
            "device": self.device,
            "is_cpu": False,
            "is_cuda": kind == "cuda",
            "is_mps": kind == "mps",
        }
        # Weak references by id. A `WeakIdKeyDictionary` would cost more than most operations.
        self.remote = {}

    def _holds(self, tensor):
        reference = self.remote.get(id(tensor))
        return reference is not None and reference() is tensor

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs) if kwargs else {}, func.__name__
        given = operands(args, kwargs)
        are_there = list(map(self._holds, given))
        there = any(are_there)
        if name == "__get__" and there:
            asked = getattr(func.__self__, "__name__", "")
            if asked in self.answers:
                return self.answers[asked]
        elif name == "__set__":
            if getattr(func.__self__, "__name__", "") == "data":
                self._place([args[0]], self._holds(args[1]))
            return func(*args)
        elif name in ("to", "cpu"):
            return self._moved(name, args, kwargs)
        elif name == "grad":
            gradients = func(*args, **kwargs)
            for gradient, source in zip(gradients, leaves(args[1]).values(), strict=True):
                self._place(leaves(gradient).values(), self._holds(source))
            return gradients
        elif kwargs.get("device") is not None:
            there = torch.device(kwargs["device"]).type == self.device.type
            kwargs["device"] = "cpu" if there else kwargs["device"]
        elif there and name in ("numpy", "__array__"):
            raise TypeError("A tensor on the stand-in cannot become an array.")
        elif there and not all(are_there):
            self._refuse_a_mixture(name, args, given)
        result = func(*args, **kwargs)
        if there:
            self._place([result] if type(result) is torch.Tensor else operands([result], {}), True)
        return result

    def _place(self, tensors, there):
        for tensor in tensors:
            if there and self.answers["is_mps"] and tensor.dtype == torch.float64:
                raise TypeError("The stand-in for MPS has no float64.")
            if there:
                self.remote[id(tensor)] = weakref.ref(tensor)
            else:
                self.remote.pop(id(tensor), None)

    def _moved(self, name, args, kwargs):
        source, there, dtype = args[0], self._holds(args[0]) and name == "to", None
        for wish in (*args[1:], *kwargs.values()):
            if isinstance(wish, torch.Tensor):
                there, dtype = self._holds(wish), wish.dtype
            elif isinstance(wish, torch.dtype):
                dtype = wish
            elif isinstance(wish, str | torch.device):
                there = torch.device(wish).type == self.device.type
        crosses = there != self._holds(source)
        result = source.to(dtype or source.dtype, copy=crosses or kwargs.get("copy", False))
        self._place([result], there)
        return result

    def _refuse_a_mixture(self, name, args, given):
        if name in ("__getitem__", "__setitem__"):
            # A tensor on a GPU takes an index from the host, but not the other way round.
            mixed = not self._holds(args[0]) and any(map(self._holds, leaves(args[1]).values()))
        else:
            mixed = name not in _CROSSING and any(t.ndim and not self._holds(t) for t in given)
        if mixed:
            raise RuntimeError(f"{name} got tensors on both the stand-in and the CPU.")


@contextlib.contextmanager
def stand_in(kind, free_bytes=2**34):
    real_generator, real_fork = torch.Generator, torch.random.fork_rng

    class Generator(real_generator):
        def __new__(cls, device=None):
            return real_generator()

    answers = {
        "torch.Generator": Generator,
        "torch.random.fork_rng": lambda devices=None: real_fork([]),
        "torch.cuda.mem_get_info": lambda device: (free_bytes, free_bytes),
        "torch.cuda.current_device": lambda: 0,
        "torch.cuda.set_device": lambda device: None,
        "torch.cuda.memory_reserved": lambda device: 0,
        "torch.cuda.memory_allocated": lambda device: 0,
        "torch.mps.recommended_max_memory": lambda: free_bytes,
        "torch.mps.current_allocated_memory": lambda: 0,
    }
    with contextlib.ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch(name, answer))
        yield stack.enter_context(StandIn(kind)).device


def trainer_options(device):
    """What puts a real `Trainer` on the stand-in, or on a real device."""

    class Anywhere(CPUAccelerator):
        def setup_device(self, device):
            pass

    if not torch._C._is_torch_function_mode_enabled():
        return {"accelerator": device.type}
    return {"accelerator": "auto", "strategy": SingleDeviceStrategy(device, Anywhere())}


class Allocator(TorchDispatchMode):
    """Runs out of memory when the large tensors that were made under it pass `limit` bytes."""

    def __init__(self, limit):
        super().__init__()
        self.limit, self.peak, self.failures, self.sizes = limit, 0, 0, weakref.WeakKeyDictionary()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view and not func._schema.is_mutable:
            for storage in (each.untyped_storage() for each in leaves(result).values()):
                if storage.nbytes() > 2**13:
                    self.sizes[storage] = storage.nbytes()
                    if (used := sum(self.sizes.values())) > self.limit:
                        self.failures += 1
                        raise torch.OutOfMemoryError("out of memory")
                    self.peak = max(self.peak, used)
        return result
