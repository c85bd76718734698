"""How long a new user waits, in CPU seconds, beside release 0.3.

python benchmarks/waiting.py [tour] [line] [family]
"""

import json
import sys
import tempfile

from releases import ROOT, last_line, released
from timing import machine, verdict


def seconds(package, *arguments):
    """For each call that `first_calls.py` measures."""
    return json.loads(last_line(package, ROOT / "benchmarks" / "first_calls.py", *arguments))


def compare(label, names, before, now, least):
    before, now = (sum(spent[name] for name in names) for spent in (before, now))
    print(f"{label}: {before:.1f} s and {now:.1f} s, {verdict(before / now, least)}")


def tour(old):
    before = seconds(old, "tour")
    with tempfile.TemporaryDirectory() as cache:
        first = seconds(ROOT, "tour", cache)
        second = seconds(ROOT, "tour", cache)
    print(f"{'':36}{'release 0.3':>16}{'first process':>16}{'second process':>16}")
    for name in first:
        print(f"  {name:34}" + "".join(f"{spent[name]:16.2f}" for spent in (before, first, second)))

    new = [name for name in first if not name.startswith("again")]
    repeated = [name for name in first if name.startswith("again")]
    compare("The ten first calls", new, before, first, least=1.5)
    compare("The same in a second process", new, before, second, least=3)
    compare("The repeated calls", repeated, before, first, least=1)


def line(old):
    before, now = (seconds(package, "line") for package in (old, ROOT))
    compare("Five calls on a rough double well", now, before, now, least=1)


def family(old):
    before, now = (seconds(package, "family") for package in (old, ROOT))
    compare("A family of Cessi's ocean", ["family"], before, now, least=1)
    compare("A second gradient through its refit", ["again: gradient"], before, now, least=1)


if __name__ == "__main__":
    print(machine())
    parts = {"tour": tour, "line": line, "family": family}
    with released("4e02bf3") as old:
        for part in sys.argv[1:] or parts:
            parts[part](old)
