#!/bin/bash
# Nothing that test_attach.sh does gets in the way of doing it again.
ROUNDS=2 exec tests/guest/test_attach.sh
