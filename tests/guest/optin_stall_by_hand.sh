#!/bin/bash
# test_stall.sh for a device with no supervisor.
BY_HAND=true exec tests/guest/test_stall.sh
