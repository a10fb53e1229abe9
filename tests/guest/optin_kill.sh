#!/bin/bash
# The pairs that test_kill.sh leaves out.
PAIRS='ext4:durable xfs:ordered' exec tests/guest/test_kill.sh
