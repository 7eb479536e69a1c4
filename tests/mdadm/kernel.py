"""What the md driver shows, as a FUSE file system over raidkit's running arrays.

usage: kernel.py RAIDKIT FOLDER

mdstat is --mdstat; block/NAME/md/ is --get and --set; dev/NAME is the array by NBD; raid/ has the
speed limits of all arrays.
"""

import errno
import itertools
import json
import os
import stat
import subprocess
import sys

import nbd
from fusepy import FUSE, FuseOSError, Operations


def raidkit(*words):
    done = subprocess.run([sys.argv[1], *words], capture_output=True, text=True)
    if done.returncode:
        raise FuseOSError(errno.EINVAL)
    return done.stdout


def arrays():
    listed = json.loads(raidkit("--mdstat", "--json"))
    return {array["array"].removeprefix("/dev/").replace("/", "_"): array for array in listed}


def connect(name):
    """Not through arrays(): raidkit looks at a member that is an array, which would come back here."""
    array = nbd.NBD()
    array.connect_unix(f"{os.environ['RAIDKIT_RUN_DIR']}/{name}")
    return array


def attributes(array):
    """Its attributes as a tree, with the links that name members by slot."""
    tree = {}
    for name, value in json.loads(raidkit("--get", "--json", array["array"])).items():
        folder, _, leaf = name.rpartition("/")
        (tree.setdefault(folder, {}) if folder else tree)[leaf] = value + "\n"
    for name, member in list(tree.items()):
        if name.startswith("dev-") and member["slot"].strip().isdigit():
            tree.setdefault("rd" + member["slot"].strip(), member)
    return tree


class Kernel(Operations):
    def __init__(self):
        self.limits = {"speed_limit_min": "1000\n", "speed_limit_max": "2000\n"}
        self.open_files, self.numbers = {}, itertools.count(1)

    def find(self, path):
        """A folder's names, a file's text, or an array's size."""
        try:
            match path.split("/")[1:]:
                case [""]:
                    return ["block", "dev", "mdstat", "raid"]
                case ["mdstat"]:
                    return raidkit("--mdstat")
                case ["block" | "dev"]:
                    return []
                case ["dev", name]:
                    array = connect(name)
                    size = array.get_size()
                    array.shutdown()
                    return size
                case ["block", name, *rest]:
                    array = arrays()[name]
                    node = {"md": attributes(array) if rest else {}}
                case ["raid", *rest]:
                    node = self.limits
                case _:
                    raise KeyError(path)
            for name in rest:
                node = node[name]
            return node
        except (KeyError, TypeError, FuseOSError, nbd.Error):
            raise FuseOSError(errno.ENOENT) from None

    def getattr(self, path, number=None):
        opened = self.open_files.get(number)
        node = opened.get_size() if isinstance(opened, nbd.NBD) else self.find(path)
        if isinstance(node, (list, dict)):
            return {"st_mode": stat.S_IFDIR | 0o755, "st_nlink": 2}
        size = node if isinstance(node, int) else 4096
        return {"st_mode": stat.S_IFREG | 0o644, "st_nlink": 1, "st_size": size}

    def readdir(self, path, number):
        return list(arrays() if path in ("/block", "/dev") else self.find(path))

    def open(self, path, flags):
        number = next(self.numbers)
        if path.startswith("/dev/"):
            self.open_files[number] = connect(path[5:])
        else:
            self.open_files[number] = self.find(path).encode()
        return number

    def release(self, path, number):
        opened = self.open_files.pop(number)
        if isinstance(opened, nbd.NBD):
            opened.shutdown()

    def truncate(self, path, length, number=None):
        pass

    def read(self, path, count, offset, number):
        opened = self.open_files[number]
        if isinstance(opened, bytes):
            return opened[offset : offset + count]
        count = min(count, opened.get_size() - offset)
        return bytes(opened.pread(count, offset)) if count > 0 else b""

    def write(self, path, data, offset, number):
        match path.split("/")[1:]:
            case ["dev", _]:
                data = data[: max(0, self.open_files[number].get_size() - offset)]
                if not data:
                    raise FuseOSError(errno.ENOSPC)
                self.open_files[number].pwrite(data, offset)
            case ["raid", limit]:
                self.limits[limit] = data.decode()
                for array in arrays().values():
                    raidkit("--set", array["array"], f"sync_speed_{limit[-3:]}={int(data)}")
            case ["block", name, "md", *rest]:
                raidkit("--set", arrays()[name]["array"], f"{'/'.join(rest)}={data.decode()}")
        return len(data)

    def fsync(self, path, data_only, number):
        self.open_files[number].flush()


uncached = {"direct_io": True, "attr_timeout": 0, "entry_timeout": 0, "big_writes": True}
FUSE(Kernel(), sys.argv[2], foreground=True, **uncached)
