#!/bin/bash
# The long form of test_change.sh: every kind of change, and kills during and after each.
: "${SCENES:=lose_cache_with_lag lose_cache_with_no_lag lose_mirror replace_in_turn grow_in_turn break_off_replaces}"
SCENES=$SCENES FILE_SYSTEMS=${FILE_SYSTEMS:-ext4 xfs} exec tests/guest/test_change.sh
