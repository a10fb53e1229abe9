#!/bin/bash
# optin_udev.sh over ublk.
TRANSPORT=ublk exec tests/guest/optin_udev.sh
