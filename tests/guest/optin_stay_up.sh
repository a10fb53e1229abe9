#!/bin/bash
# The long form of test_stay_up.sh.
KILLS=${KILLS:-100} exec tests/guest/test_stay_up.sh
