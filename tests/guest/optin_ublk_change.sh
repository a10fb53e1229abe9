#!/bin/bash
# optin_change.sh over ublk. The device grows only if the guest has Linux 6.16 or later.
TRANSPORT=ublk exec tests/guest/optin_change.sh
