#!/bin/bash
# optin_lost_cache.sh over ublk.
TRANSPORT=ublk exec tests/guest/optin_lost_cache.sh
