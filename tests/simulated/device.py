"""A second device that needs no hardware: each of its tensors wraps a CPU tensor, under the rules of a GPU.

Importing this module registers the device for good, and torch then takes it for the accelerator. So only
`pytest --device simulated` imports it, and tests reach it through the fixtures `device` and `simulator`.
"""

from functools import cache
from types import ModuleType

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from tests.simulated import rules
from tests.simulated.counts import record

NAME = "simulated"
aten = torch.ops.aten
_stream = torch.Generator().manual_seed(1)


class Simulated(torch.Tensor):
    """A tensor that says it is on the device. Its numbers are in the CPU tensor ``held``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        rules.check_dtype(held.dtype)
        geometry = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=DEVICE, **geometry)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _execute(op, args, kwargs or {})

    @property
    def data(self):
        return torch.Tensor.data.__get__(self)

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.held = other.held

    # With these two, Module.to swaps its parameters in place, as an optimizer that holds them expects.
    def __tensor_flatten__(self):
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return Simulated(parts["held"])

    def __reduce_ex__(self, protocol):
        """A saved tensor loads on the CPU, as with ``map_location="cpu"``."""
        return self.held.__reduce_ex__(protocol)

    def __repr__(self):
        return f"{NAME}({self.held!r})"

    def __format__(self, spec):
        return repr(self) if self.ndim else format(self.item(), spec)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"A tensor on {DEVICE} is no NumPy array; copy it to the CPU first.")
        return self.detach().cpu().numpy()


def _execute(op, args, kwargs):
    name = op.overloadpacket.__name__
    if _is_composite(op) and name not in rules.READS:
        return op.decompose(*args, **kwargs)  # in inference mode, autograd has not yet done so
    on_cpu = []

    def unwrap(tensor):
        if isinstance(tensor, Simulated):
            return tensor.held
        on_cpu.append(tensor)
        return tensor

    held, options = _map(unwrap, list(args)), {key: _map(unwrap, value) for key, value in kwargs.items()}
    downloads = (args[0].device if name == "copy_" else kwargs.get("device") or DEVICE).type == "cpu"
    rules.check(op, args, kwargs, on_cpu, downloads)
    record(op, args, on_cpu, downloads)
    if "device" in options:
        options["device"] = "cpu"
    compute = _draw if torch.Tag.nondeterministic_seeded in op.tags else rules.compute
    with torch._C._DisableAutocast():
        result = compute(op, held, options)
    if downloads:
        return result
    if not (op.is_view or op._schema.is_mutable):
        return _map(Simulated, result)
    with torch.inference_mode(args[0].is_inference() if op.is_view else torch.is_inference_mode_enabled()):
        result = _map(Simulated, result)
    return return_and_correct_aliasing(op, args, kwargs, result)


@cache
def _is_composite(op):
    return op.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd)


def _map(change, value):
    """Change each tensor in ``value``. torch's ``tree_map`` would double the cost of a call."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_map(change, item) for item in value)
    return change(value) if isinstance(value, torch.Tensor) else value


def _draw(op, args, kwargs):
    """Compute with the device's random stream, and leave the CPU's where it was."""
    cpu_state = torch.get_rng_state()
    torch.set_rng_state(_stream.get_state())
    try:
        return op(*args, **kwargs)
    finally:
        _stream.set_state(torch.get_rng_state())
        torch.set_rng_state(cpu_state)


def _backend():
    """What torch expects of ``torch.simulated``, as of ``torch.cuda``."""
    module = ModuleType(f"torch.{NAME}")
    module.is_available = module.is_initialized = lambda: True
    module._is_in_bad_fork = lambda: False
    module.device_count, module.current_device = lambda: 1, lambda: 0
    module.manual_seed_all = lambda seed: _stream.manual_seed(seed ^ 1)  # other numbers than the CPU's
    module.get_rng_state = lambda device=None: _stream.get_state()
    module.set_rng_state = lambda state, device=None: _stream.set_state(state)
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    return module


def _kernel(op):
    def kernel(*args, **kwargs):
        # torch.tensor(..., device=) calls this with Python's dispatch switched off.
        with torch._C._SetExcludeDispatchKeyGuard(torch.DispatchKey.Python, False):
            return _execute(op, args, kwargs)

    return kernel


_setup_privateuseone_for_python_backend(NAME, _backend())
DEVICE = torch.device(NAME, 0)

# Calls without a tensor of the device among their arguments do not reach __torch_dispatch__.
_kernels = torch.library.Library("aten", "IMPL")
for _factory in (
    "empty",
    "empty_strided",
    "arange",
    "eye",
    "linspace",
    "logspace",
    "randperm",
    "tril_indices",
):
    for _op in (getattr(getattr(aten, _factory), name) for name in getattr(aten, _factory).overloads()):
        if any(argument.name == "device" for argument in _op._schema.arguments):
            _kernels.impl(_op, _kernel(_op), "PrivateUse1")
_copy = _kernel(aten.copy_.default)
_kernels.impl("_copy_from", lambda source, target, non_blocking=False: _copy(target, source), "PrivateUse1")
_kernels.impl("_local_scalar_dense", _kernel(aten._local_scalar_dense.default), "PrivateUse1")

_fallbacks = torch.library.Library("_", "IMPL")
_fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")  # autocast casts nothing here
