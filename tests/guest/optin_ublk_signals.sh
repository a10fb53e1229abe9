#!/bin/bash
# optin_signals.sh over ublk.
TRANSPORT=ublk exec tests/guest/optin_signals.sh
