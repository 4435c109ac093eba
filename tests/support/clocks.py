"""Importing this puts the process's clock out by LAB_CLOCK seconds, if that is set."""

import os
import time

import time_machine


def put_out(seconds):
    time_machine.travel(time.time() + seconds).start()


if "LAB_CLOCK" in os.environ:
    put_out(float(os.environ["LAB_CLOCK"]))
