#!/bin/bash
# optin_stay_up.sh over ublk.
TRANSPORT=ublk exec tests/guest/optin_stay_up.sh
