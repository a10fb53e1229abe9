#!/bin/bash
# test_stall.sh over ublk.
TRANSPORT=ublk exec tests/guest/test_stall.sh
