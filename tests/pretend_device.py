"""A second device for tests. Its tensors keep their numbers on the CPU, and follow a GPU's rules.

Like any GPU, it refuses to mix with CPU tensors or to become a NumPy array. Like Apple's, it has no
float64, and only the operations for which this PyTorch lists an MPS kernel. Like CUDA's, its
autocast lowers products and convolutions, and runs recurrent layers in float16 whatever was asked.
"""

from contextlib import ExitStack, contextmanager
from functools import cache, partial
from importlib.resources import files
from types import SimpleNamespace

import torch
import yaml
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

KIND = "pretend"
DEVICE = f"{KIND}:0"
aten = torch.ops.aten
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_READING = (aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal)
_LOWERED = [op.default for op in (aten.linear, aten.conv1d, aten.conv2d, aten.matmul, aten.bmm)]
_LOWERED += [aten.baddbmm.default, aten.conv1d.padding, aten.conv_transpose2d.input]
_LOWERED += [aten.conv_transpose1d.default]
_RAISED = [aten.layer_norm.default, aten.binary_cross_entropy_with_logits.default]
_AUTOCAST = "AutocastPrivateUse1"
_CPU = torch.device("cpu")
_state = SimpleNamespace(is_on=False, has_float64=False, operations=0, waits=0)


class PretendTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, numbers.shape, dtype=numbers.dtype, device=DEVICE, **layout
        )
        if numbers.dtype in (torch.float64, torch.complex128) and not _state.has_float64:
            _refuse("The pretend device has no float64.")
        if numbers.is_conj():
            torch._C._set_conj(self, True)
        if numbers.is_neg():
            torch._C._set_neg(self, True)
        self.numbers = numbers
        return self

    def __repr__(self):
        return f"PretendTensor({self.numbers})"

    def __reduce_ex__(self, protocol):
        return self.numbers.__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _compute(func, args, kwargs or {})


def _refuse(fault):
    """An exception within a backward pass would abort Python, so there it waits for the end."""
    if torch._C._current_graph_task_id() < 0:
        raise RuntimeError(fault)
    _state.faults.add(fault)


def _compute(func, args, kwargs):
    ours, strangers = {}, []

    def unwrap(value):
        if isinstance(value, PretendTensor):
            ours[id(value.numbers)] = value
            return value.numbers
        if isinstance(value, torch.Tensor) and value.ndim:
            strangers.append(value)
        return [unwrap(item) for item in value] if isinstance(value, list | tuple) else value

    plain, options = unwrap(args), {name: unwrap(value) for name, value in kwargs.items()}
    lands_here = options["device"].type == KIND if options.get("device") else bool(ours)
    if not ours and not lands_here:
        return func(*args, **kwargs)
    may_mix = func is aten.copy_.default or (
        func.overloadpacket in _INDEXING
        and isinstance(args[0], PretendTensor)
        and not any(tensor.is_floating_point() for tensor in strangers)
    )
    if ours and strangers and not may_mix:
        _refuse(f"{func} got tensors on both the CPU and the pretend device.")
    if func.name().removeprefix("aten::") in _missing_on_mps():
        _refuse(f"{func} has no MPS kernel.")
    _state.operations += 1
    is_masking = func is aten.index.Tensor and any(
        index is not None and index.dtype == torch.bool for index in args[1]
    )
    _state.waits += is_masking or func.overloadpacket in _READING
    if "device" in options:
        options["device"] = _CPU
    # Lazy conjugates and negations are resolved above the level at which this runs.
    keys = torch._C.DispatchKey
    with (
        torch._C._SetExcludeDispatchKeyGuard(keys.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.Negative, False),
    ):
        result = func(*plain, **options)
    if func is aten.copy_.default:
        return args[0]
    if torch.Tag.inplace_view in func.tags:
        return return_and_correct_aliasing(func, args, kwargs, PretendTensor(result))

    def wrap(value):
        if isinstance(value, list | tuple):
            return type(value)(map(wrap, value))
        if not isinstance(value, torch.Tensor) or not lands_here:
            return value
        is_changed_input = func._schema.is_mutable and id(value) in ours
        return ours[id(value)] if is_changed_input else PretendTensor(value)

    return wrap(result)


@cache
def _missing_on_mps():
    """The operations that PyTorch's own table gives kernels, but none that MPS can use."""
    table = files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    rows = yaml.load(table.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    entries = {row["func"].partition("(")[0]: row for row in rows}

    def backends(entry):
        delegate = entries.get(entry.get("structured_delegate"), {})
        names = [*entry.get("dispatch", ()), *delegate.get("dispatch", ())]
        return {name for listed in names for name in listed.split(", ")}

    return {
        name
        for name, entry in entries.items()
        if "CPU" in (found := backends(entry))
        and not any(kind == "MPS" or kind.startswith("Composite") for kind in found)
    }


class _Factories(TorchDispatchMode):
    """Operations that make a tensor from nothing have no argument that could take them over."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _compute(func, args, kwargs or {})


class _Functions(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        _state.waits += func is torch.Tensor.cpu and isinstance(args[0], PretendTensor)
        if func is torch.Tensor.new_tensor and isinstance(args[0], PretendTensor):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        if func in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")).startswith(KIND):
            return func(*args, **kwargs | {"device": _CPU}).to(DEVICE)
        if func is torch.Tensor.__getitem__ and isinstance(args[0], PretendTensor):
            # PyTorch would put a list of indices on the device, out of any mode's sight.
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            return func(args[0], tuple(torch.tensor(i) if type(i) is list else i for i in index))
        if func in (torch.lstm, torch.gru) and isinstance(args[0], PretendTensor):
            return _recur(func, args)
        return func(*args, **kwargs)


def _recur(func, args):
    """In one piece on the CPU, as a GPU's library does it in one piece."""
    dtype = torch.float16 if torch.is_autocast_enabled(KIND) else None

    def fetch(tensor):
        assert isinstance(tensor, PretendTensor), "A recurrent layer got a tensor on the CPU."
        return tensor.to(dtype).cpu().float() if dtype else tensor.cpu()

    return tuple(output.to(DEVICE, dtype) for output in func(*_each_tensor(fetch, args)))


def _autocast(func, *args, **kwargs):
    dtype = torch.float32 if func in _RAISED else torch.get_autocast_dtype(KIND)
    with torch.autocast(KIND, enabled=False):
        args, kwargs = _each_tensor(lambda x: x.to(dtype), (args, kwargs))
        return func(*args, **kwargs)


def _each_tensor(change, values):
    return tree_map(lambda x: change(x) if isinstance(x, torch.Tensor) else x, values)


@cache
def _register():
    """This cannot be undone, so outside `pretend_device` the device says that it is absent."""
    backend = SimpleNamespace(
        is_available=lambda: _state.is_on,
        is_initialized=lambda: True,
        device_count=lambda: int(_state.is_on),
        current_device=lambda: 0,
        manual_seed_all=lambda seed: None,
        _is_in_bad_fork=lambda: False,
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
    )
    _setup_privateuseone_for_python_backend(KIND, backend)
    rest, listed = (torch.library.Library(name, "IMPL", _AUTOCAST) for name in ("_", "aten"))
    rest.fallback(torch.library.fallthrough_kernel)
    for func in _LOWERED + _RAISED:
        listed.impl(func, partial(_autocast, func))
    # The kernels last as long as these do.
    return rest, listed


@contextmanager
def pretend_device():
    """Gives the device's state: set `has_float64`, or read how many `operations` it has run.

    `waits` counts those whose values the program needs, for which it would wait for a GPU.
    """
    _register()
    vars(_state).update(is_on=True, has_float64=False, operations=0, waits=0, faults=set())
    with ExitStack() as stack:
        stack.callback(setattr, _state, "is_on", False)
        stack.callback(torch.__future__.set_overwrite_module_params_on_conversion, False)
        torch.__future__.set_overwrite_module_params_on_conversion(True)
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        stack.enter_context(_Factories())
        stack.enter_context(_Functions())
        yield _state
    assert not _state.faults
