"""Writes fragments with whichever libisal.so.2 is found, or reads those of another.

    pyeclib_fragments.py write|read FILE LIBRARY

LIBRARY is the folder from which the library must have been loaded.
"""

import itertools
import os
import pickle
import random
import sys

from pyeclib.ec_iface import ECDriver

action, path, folder = sys.argv[1:]
rng = random.Random(0)
CODES = [(kind, k, m) for kind in ("isa_l_rs_vand", "isa_l_rs_cauchy")
         for k, m in ((2, 1), (4, 2), (7, 3), (10, 4), (20, 4))] + [("isa_l_rs_cauchy", 12, 9)]
CASES = [(code, rng.randbytes(size)) for code in CODES for size in (1, 1000, 65537, 1 << 20)]
drivers = {code: ECDriver(ec_type=code[0], k=code[1], m=code[2]) for code in CODES}

with open("/proc/self/maps") as maps:
    loaded = {os.path.dirname(line.split()[-1]) for line in maps if "libisal" in line}
assert loaded == {os.path.realpath(folder)}, loaded

written = [drivers[code].encode(data) for code, data in CASES]
if action == "write":
    with open(path, "wb") as file:
        pickle.dump(written, file)
    sys.exit()

with open(path, "rb") as file:
    stored = pickle.load(file)
assert stored == written, "the fragments differ"
for (code, data), fragments in zip(CASES, stored, strict=True):
    total, m = len(fragments), code[2]
    losses = [rng.sample(range(total), rng.choice((m, rng.randint(1, m)))) for _ in range(5)]
    if len(data) == 1000 and total <= 14:
        losses = itertools.combinations(range(total), m)
    for lost in map(sorted, losses):
        left = [fragment for index, fragment in enumerate(fragments) if index not in lost]
        assert drivers[code].decode(left) == data, (code, lost)
        rebuilt = drivers[code].reconstruct(left, lost)
        assert rebuilt == [fragments[index] for index in lost], (code, lost)
print(len(CASES), "objects")
