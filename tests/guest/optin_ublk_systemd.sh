#!/bin/bash
# optin_systemd.sh over ublk.
TRANSPORT=ublk exec tests/guest/optin_systemd.sh
