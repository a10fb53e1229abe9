#!/bin/bash
# optin_flush.sh over ublk.
TRANSPORT=ublk exec tests/guest/optin_flush.sh
