#!/bin/bash
# test_memory_pressure.sh over ublk.
TRANSPORT=ublk exec tests/guest/test_memory_pressure.sh
