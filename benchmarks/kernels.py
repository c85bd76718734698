"""Reading a compiled program."""

import re
from typing import NamedTuple

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


class Block(NamedTuple):
    """A program, a loop's body or a branch. A GPU waits for the host unless `rounds` is known."""

    kind: str
    rounds: int | None
    kernels: list[str]
    inner: list["Block"]
    carried: int  # the length of its signature

    def blocks(self):
        yield self
        for block in self.inner:
            yield from block.blocks()


def read(text, name=None, kind="program", rounds=1):
    name = name or re.search(r"^ENTRY (%\S+)", text, re.M)[1]
    body = re.search(rf"^(?:ENTRY )?{re.escape(name)} \(.*?^}}", text, re.M | re.S)[0]
    kernels, inner = [], []
    for operation, rest in re.findall(
        r"^\s+(?:ROOT )?%\S+ = .*?[\]})] ([a-z\-]+)(\(.*)", body, re.M
    ):
        if operation == "while":
            known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
            inner.append(
                read(text, re.search(r"body=(%[\w.\-]+)", rest)[1], "loop", known and int(known[1]))
            )
        elif operation == "conditional":
            names = re.findall(
                r"%[\w.\-]+", rest[rest.index("_computation") :].split("control-pre")[0]
            )
            branches = [read(text, branch, "branch", None) for branch in names]
            inner.append(max(branches, key=lambda b: sum(len(a.kernels) for a in b.blocks())))
        elif operation == "call":
            inner.append(read(text, re.search(r"to_apply=(%[\w.\-]+)", rest)[1], "call"))
        elif operation not in _FREE:
            kernels.append(operation)
    return Block(kind, rounds, kernels, inner, body.index("\n"))


def kernels_per_step(compiled):
    """The operations that are launched in the step's loop: the innermost one that carries most."""
    loops = [b for b in read(compiled.as_text()).blocks() if b.kind == "loop" and not b.inner]
    return max(loops, key=lambda loop: loop.carried).kernels
