#!/bin/bash
# Unlike Linux 6.1, 6.12 holds locks while it waits for an NBD device's requests. A supervisor that
# needed one of those could not give the device a new server.
GUEST_LINUX=6.12 SCENES="replace_hung_server grow_in_turn" FILE_SYSTEMS=xfs exec tests/guest/test_change.sh
