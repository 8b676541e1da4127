"""The little that two threads need to share work inside a kernel."""

import os
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fusionkit._utils.compilation import intrinsic


def _counter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the LLVM pointer to the counter that an intrinsic's first two arguments name."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic
def claim(_: Any, counters: Any, index: Any, turn: Any) -> Any:
    """Raise a counter by one if it stands at ``turn``, and return whether it did."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the compare-and-swap, and return the LLVM value that says whether it succeeded."""
        following = builder.add(arguments[2], arguments[2].type(1))
        counter = _counter(context, builder, signature, arguments)
        return builder.extract_value(builder.cmpxchg(counter, arguments[2], following, "seq_cst"), 1)

    return types.boolean(counters, types.intp, types.int64), generate


@intrinsic
def read(_: Any, counters: Any, index: Any) -> Any:
    """Return a counter's value, and make visible all that was written before it was raised."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the atomic load, and return its LLVM value."""
        return builder.load_atomic(_counter(context, builder, signature, arguments), "acquire", 8)

    return types.int64(counters, types.intp), generate


@intrinsic
def give_way(_: Any) -> Any:
    """Let another thread have this core, where the system offers that."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a call of ``sched_yield`` on a POSIX system, and return numba's placeholder for None."""
        if os.name == "posix":
            kind = ir.FunctionType(cgutils.int32_t, [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        return context.get_dummy_value()

    return types.none(), generate
