"""A stand-in for a GPU, so that code for one can be tested without one.

    with StandIn("mps") as gpu:
        result = layer.to(gpu.device)(x.to(gpu.device))
    print(gpu.operations, gpu.host_reads)

Tensors that are moved to it stay in the CPU's memory, with a mark on their storage, so the numbers
are the CPU's. To Python they report "cuda:0" or "mps:0", and they refuse what such tensors refuse:
meeting a CPU tensor or generator, and going to NumPy. As "mps" they also refuse float64, and the
operators for which torch's own table lists no MPS kernel. Lightning finds and uses the device.

It says nothing of speed, memory, rounding, autocast, compiling or several devices.
"""

import functools
from contextlib import ExitStack, nullcontext
from pathlib import Path
from unittest import mock

import torch
import torchgen
import yaml
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

KINDS = ("cuda", "mps")
CPU = torch.device("cpu")
Generator = torch.Generator

READS = {"item", "tolist", "nonzero", "equal", "__bool__", "__float__", "__int__", "__index__"}
# These take a tensor of another device, and leave their result on that of the first argument.
CROSSING = {"copy_", "new_tensor", "expand_as", "view_as", "reshape_as", "__setitem__"}
UNCHECKED = {"__set__", "_has_compatible_shallow_copy_type", "is_same_size", "result_type"}


class StandIn(ExitStack):
    """Attributes: `device`, the `operations` run on it, and the `host_reads` that wait for it."""

    def __init__(self, kind="cuda"):
        super().__init__()
        self.device = torch.device(kind, 0)
        self.operations = self.host_reads = 0

    def __enter__(self):
        super().__enter__()
        surface, run_backward = _Surface(self), torch.autograd._engine_run_backward

        def backward_on_the_surface(*args, **kwargs):
            with surface:  # Hooks and recomputed blocks are Python, and must see the device too.
                return run_backward(*args, **kwargs)

        patches = {
            "torch.Generator": _Generator,
            "torch.autograd._engine_run_backward": backward_on_the_surface,
            **_driver(self.device.type),
        }
        for name, replacement in patches.items():
            self.enter_context(mock.patch(name, replacement))
        self.enter_context(surface)
        return self

    def check_dtype(self, tensor):
        if self.device.type == "mps" and tensor.dtype in (torch.float64, torch.complex128):
            raise TypeError("the MPS framework doesn't support float64")


def _driver(kind):
    """What torch and Lightning ask of a device's driver."""

    def returning(value):
        return lambda *args, **kwargs: value

    import lightning.pytorch  # noqa: F401  It must not see a driver while it is imported.

    answers = {"device_count": 1, "empty_cache": None, "synchronize": None, "set_rng_state": None}
    answers["get_rng_state"] = torch.zeros(1, dtype=torch.uint8)
    if kind == "cuda":
        answers |= {
            "is_available": True,
            "current_device": 0,
            "set_device": None,
            "device": nullcontext(),
            "get_device_name": "stand-in",
            "get_device_capability": (7, 0),
            "is_current_stream_capturing": False,
            "get_rng_state_all": [],
            "set_rng_state_all": None,
            "mem_get_info": (2**34, 2**34),
            "memory_reserved": 0,
            "memory_allocated": 0,
        }
    found = {f"torch.{kind}.{name}": returning(value) for name, value in answers.items()}
    if kind == "mps":
        found["torch.backends.mps.is_available"] = found["torch.mps.is_available"] = returning(True)
        available = staticmethod(returning(True))
        found["lightning.fabric.accelerators.mps.MPSAccelerator.is_available"] = available
    return found


class _AnyGenerator(type(Generator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, Generator)


class _Generator(Generator, metaclass=_AnyGenerator):
    device = CPU

    def __new__(cls, device="cpu"):
        made = super().__new__(cls)
        made.device = torch.device(device)
        return made


def _storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def _is_away(tensor):
    return getattr(_storage(tensor), "on_stand_in", False)


def _tensors(value):
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    return [t for part in value for t in _tensors(part)] if isinstance(value, list | tuple) else []


@functools.cache
def _missing_on_mps():
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    only_cpu, on_mps = set(), set()
    for entry in yaml.load(table.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        name = entry["func"].split("(")[0].split(".")[0]
        backends = {key.strip() for keys in entry.get("dispatch", {}) for key in keys.split(",")}
        if "MPS" in backends:
            on_mps.add(name)
        elif "CPU" in backends and not any(key.startswith("Composite") for key in backends):
            only_cpu.add(name)
    # The CPU's own choice of kernel for attention, where MPS makes another.
    return {name for name in only_cpu - on_mps if "_for_cpu" not in name}


def _mark_new(result, given):
    old = {id(_storage(tensor)) for tensor in given}
    for storage in map(_storage, _tensors(result)):
        if id(storage) not in old:
            storage.on_stand_in = True


class _Kernels(TorchDispatchMode):
    """Below autograd: the operators that one call from Python comes down to."""

    def __init__(self, device, away):
        super().__init__()
        self.device, self.away = device, away

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and the guard would double the time.

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            result = operator(*args, **(kwargs or {}))
            given = _tensors((args, kwargs))
            if given:  # A new tensor in a backward formula lies where the last operator ran.
                self.away = any(map(_is_away, given))
            if self.away:
                name = operator.overloadpacket.__name__
                if self.device.type == "mps" and name in _missing_on_mps():
                    raise NotImplementedError(f"aten::{name} is not implemented for MPS")
                _mark_new(result, given)
        return result


class _Surface(TorchFunctionMode):
    """Above autograd: what Python is told, and what it is refused."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        gpu, kwargs, name = self.gpu, dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            return self.attribute(function, args[0])
        if name == "_parse_to":
            device, *rest = function(*args, **kwargs)
            return gpu.device if any(map(_is_away, _tensors(args))) else device, *rest
        if name in ("to", "cpu", "cuda", "type_as"):
            return self.move(name, args[0], args[1:], kwargs)
        given = _tensors((args, kwargs))
        away = any(map(_is_away, given))
        if name in UNCHECKED:
            return function(*args, **kwargs)
        if away and name in ("numpy", "__array__"):
            raise TypeError(f"can't convert {gpu.device} device type tensor to numpy")
        if away and name == "get_device":
            return 0
        if isinstance(function, torch._ops.OpOverload):  # From a record made below the surface.
            result = function(*args, **kwargs)
            _mark_new(result if away else None, given)
            return result
        gpu.host_reads += away and name in READS

        place = None  # Whether the result is on the device, where the call itself decides that.
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "meta":
            place = torch.device(kwargs["device"]).type == gpu.device.type
            kwargs["device"] = CPU if place else kwargs["device"]
        elif name in ("tensor", "as_tensor") and not isinstance(args[0], Tensor):
            place = False
        elif name in CROSSING:
            place = _is_away(args[0])
        elif away and name not in ("backward", "grad"):
            self.refuse_mixing(name, args, given)
        away = away if place is None else place
        if (generator := kwargs.get("generator")) and (generator.device != CPU) != away:
            raise RuntimeError(f"{name} got a generator of another device: {generator.device}")

        gpu.operations += away
        below = name in ("backward", "grad") or (away and gpu.device.type == "mps")
        with _Kernels(gpu.device, away) if below else nullcontext():
            result = function(*args, **kwargs)
        _mark_new(result if away else None, given)
        if name == "grad":
            for gradient, source in zip(result, _tensors(args[1]), strict=False):
                self.mark(gradient, _is_away(source))
        elif place is not None and isinstance(result, Tensor):
            if any(_storage(t) is _storage(result) and _is_away(t) != place for t in given):
                result = result.clone()
            self.mark(result, place)
        for tensor in filter(_is_away, _tensors(result) if below else ()):
            gpu.check_dtype(tensor)
        return result

    def attribute(self, getter, tensor):
        name, value = getattr(getter.__self__, "__name__", ""), getter(tensor)
        if name == "grad":
            self.mark(value, _is_away(tensor))
        elif name in ("device", "is_cpu", "is_cuda", "is_mps") and _is_away(tensor):
            return self.gpu.device if name == "device" else name == f"is_{self.gpu.device.type}"
        return value

    def move(self, name, tensor, args, kwargs):
        if name in ("cpu", "cuda"):
            args, kwargs = (name,), {}
        if args and isinstance(args[0], Tensor):
            args = (self.gpu.device if _is_away(args[0]) else args[0].device, args[0].dtype)
        copy, was = kwargs.pop("copy", False), _is_away(tensor)
        device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
        if device is not None and device.type not in ("cpu", self.gpu.device.type):
            return tensor.to(device, dtype)
        place = was if device is None else device.type != "cpu"
        self.gpu.host_reads += was and not place
        options = {"copy": copy or place != was, "memory_format": layout or torch.preserve_format}
        moved = tensor.to(dtype or tensor.dtype, **options)
        if place:
            self.gpu.check_dtype(moved)
        self.mark(moved, place)
        if place != was and moved.requires_grad:
            moved.register_hook(functools.partial(self.move_back, was))
        return moved

    def move_back(self, away, gradient):
        gradient = gradient.clone()
        self.mark(gradient, away)
        return gradient

    def refuse_mixing(self, name, args, given):
        if name == "__getitem__":  # Indices may come from the CPU, and single ones from anywhere.
            mixed = not _is_away(args[0]) and any(_is_away(t) and t.ndim for t in given)
        else:  # A single number on the CPU may join in, but cannot be written to.
            in_place = name.endswith("_") and (name.startswith("__i") or not name.endswith("__"))
            mixed = any(not _is_away(t) and (t.ndim or (in_place and t is args[0])) for t in given)
        if mixed:
            raise RuntimeError(f"{name} expected one device, but got {self.gpu.device} and cpu")

    @staticmethod
    def mark(tensor, away):
        if tensor is not None:
            _storage(tensor).on_stand_in = away
