#!/bin/bash
# optin_stuck.sh over ublk.
TRANSPORT=ublk exec tests/guest/optin_stuck.sh
