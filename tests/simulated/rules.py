"""What a GPU refuses, what it charges for, and how its arithmetic differs from a CPU's."""

import torch

aten = torch.ops.aten
has_float64 = True

# The host waits for these: it needs their value, the size of their result, or their error code.
READS = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose"),
    *("nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}
_COPIES = {"copy_", "_to_copy"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_MATRIX_PRODUCTS = {"mm", "addmm", "addmm_", "bmm", "baddbmm", "baddbmm_"}
_PRODUCTS = {*_MATRIX_PRODUCTS, "mv", "addmv", "addmv_", "dot"}
_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}


def check_dtype(dtype):
    if dtype == torch.float64 and not has_float64:
        raise TypeError("This device has no float64.")


def check(op, args, kwargs, on_cpu, downloads):
    """Refuse what CUDA or MPS would. ``on_cpu`` are the arguments that are CPU tensors."""
    name = op.overloadpacket.__name__
    if name in _COPIES:
        if downloads and (args[1] if name == "copy_" else args[0]).dtype != torch.float64:
            check_dtype(args[0].dtype if name == "copy_" else kwargs.get("dtype"))  # MPS would give zeros
        return
    if on_cpu:
        _check_mixing(op, name, args, on_cpu)
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{op} on the simulated device was given a generator of the CPU.")
    if name in _PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"{op} takes no integers on a GPU.")
    is_weighted_count = name == "bincount" and len(args) > 1 and args[1] is not None
    if is_weighted_count or (name in ("median", "nanmedian") and len(args) > 1):
        raise RuntimeError(f"CUDA refuses {op} in deterministic mode.")
    if name == "_linalg_eigh" and args[0].shape[:-2].numel() > 2**14:
        raise RuntimeError(f"cuSOLVER fails on so many matrices in {op}.")


def _check_mixing(op, name, args, on_cpu):
    """From the CPU, CUDA takes only indices and, in entry-wise operations, single numbers."""
    allowed = [index for index in args[1] if index is not None] if name in _INDEXING else []
    if (
        torch.Tag.pointwise in op.tags
        or name in _INDEXING
        or name.startswith(("fill", "masked_fill", "_foreach"))
    ):
        allowed += [tensor for tensor in on_cpu if not tensor.ndim]
    if args and (name in _INDEXING or op._schema.is_mutable):
        allowed = [tensor for tensor in allowed if tensor is not args[0]]
    if {*map(id, on_cpu)} - {*map(id, allowed)}:
        raise RuntimeError(f"{op} was given tensors on two devices, the simulated one and the CPU.")


def costs(op, args, on_cpu, downloads):
    """Which of "reads", "uploads" and "launches" this call is."""
    name = op.overloadpacket.__name__
    masks = name in _INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
    found = {
        "reads": downloads or masks or name in READS,
        "uploads": not downloads and any(name in _COPIES or tensor.ndim for tensor in on_cpu),
        "launches": not (op.is_view or name in _FREE),
    }
    return [kind for kind, applies in found.items() if applies]


def compute(op, args, kwargs):
    """The call's result on CPU tensors. Products of matrices obey CUDA's switch for TF32."""
    name = op.overloadpacket.__name__
    if name in _MATRIX_PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        args[-2:] = map(_as_tf32, args[-2:])
    if name == "convolution_overrideable":
        op = aten.convolution.default
    if name == "convolution_backward_overrideable":
        op = aten.convolution_backward.default
        args.insert(3, [args[2].shape[0]])  # the bias's size
    return op(*args, **kwargs)


def _as_tf32(matrix):
    """TF32 keeps 11 of float32's 24 significant bits."""
    if matrix.dtype != torch.float32:
        return matrix
    fraction, exponent = torch.frexp(matrix)
    return torch.ldexp((fraction * 2**11).round() / 2**11, exponent)
