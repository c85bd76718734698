"""The fused kernel, compiled for GPUs that need not be here."""

import re
import tempfile

import warp as wp

from atlas_jax.model.fused import BLOCK, kernel_for

#: The attributes in a cubin's section .nv.info. Each is followed by a symbol and a count.
_ATTRIBUTES = {"registers": b"\x04\x2f\x08\x00", "stack": b"\x04\x11\x08\x00"}


def resources(dim, n_walls, dtype, architecture):
    """A thread's registers, and the bytes of its stack, which holds any that spill."""
    module = kernel_for(dim, n_walls, dtype).module
    module.options["block_dim"] = BLOCK
    with tempfile.TemporaryDirectory() as folder:
        path = wp.compile_aot_module(module, arch=architecture, module_dir=folder, use_ptx=False)
        cubin = path[0].read_bytes()
    return {
        name: max(
            int.from_bytes(count, "little")
            for count in re.findall(re.escape(tag) + rb".\0\0\0(..\0\0)", cubin, re.S)
        )
        for name, tag in _ATTRIBUTES.items()
    }


if __name__ == "__main__":
    for shape in ((1, 0, "float32"), (2, 0, "float32"), (5, 2, "float32"), (5, 2, "float64")):
        print("dim {}, {} walls, {}:".format(*shape), *(resources(*shape, sm) for sm in (80, 90)))
