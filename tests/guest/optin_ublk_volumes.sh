#!/bin/bash
# optin_volumes.sh over ublk.
TRANSPORT=ublk exec tests/guest/optin_volumes.sh
