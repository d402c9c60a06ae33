"""With this folder on PYTHONPATH, each shard takes half a second to be put in its place."""

import sys
import time


def _wait_for_disk(event, arguments):
    if event == "os.rename" and "/array/c/" in str(arguments[1]):
        time.sleep(0.5)


sys.addaudithook(_wait_for_disk)
