"""Reading a compiled program."""

import re

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


def kernels_per_step(compiled):
    """The operations that are launched in the step's loop: the innermost one that carries most."""
    text = compiled.as_text()
    bodies = []
    for name in re.findall(r"\bbody=(%[\w.\-]+)", text):
        body = re.search(rf"^{re.escape(name)} \(.*?^}}", text, re.M | re.S).group()
        found = re.findall(r"^\s+(?:ROOT )?%\S+ = .*?[\]})] ([a-z\-]+)\(", body, re.M)
        if not {"while", "conditional", "call"} & set(found):
            bodies.append((body.index("\n"), [kind for kind in found if kind not in _FREE]))
    return max(bodies)[1]
