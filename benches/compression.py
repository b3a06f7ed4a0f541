"""The disk space and the cached reads of a collection's documents, with LZ4 and without."""

import subprocess
import sys

from chainleaf_cli import BINARY

if __name__ == "__main__":
    subprocess.run([BINARY.with_name("compression"), *sys.argv[1:]], check=True)
